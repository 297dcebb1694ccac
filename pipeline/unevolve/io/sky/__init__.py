"""Coordinates, weights and masks on the sky."""
