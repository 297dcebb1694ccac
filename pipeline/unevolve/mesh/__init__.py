"""Box geometry, the Mesh protocol, field algebra, random fields and spectra. Only `algebra` is public."""
