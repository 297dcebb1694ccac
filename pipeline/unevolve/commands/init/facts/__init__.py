"""Measures a file. Each module writes the keys that say how to read it, and returns its `Facts`."""
