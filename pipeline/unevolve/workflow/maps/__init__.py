"""Samples of the linear field, and the maps of density and velocity that follow from them."""
