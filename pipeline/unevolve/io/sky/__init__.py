"""Coordinates, masks and groups on the sky."""
