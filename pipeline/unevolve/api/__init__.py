"""The Python API. `unevolve` itself hands out its names."""
