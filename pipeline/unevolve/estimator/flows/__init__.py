"""Peculiar velocities: their errors, and their fit to measured distances."""
