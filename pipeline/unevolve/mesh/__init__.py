"""Private. Box geometry, the Mesh protocol and its engines, random fields and spectra."""
