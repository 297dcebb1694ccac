"""Meshes in files: read, resampled and written by all ranks."""
