"""A survey's selection on the sky: its mask or randoms, its n(z), and its maps of systematics."""
