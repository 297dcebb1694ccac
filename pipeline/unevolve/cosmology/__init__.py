"""Private. The `Cosmology`, and the growth and spectra that it computes."""
