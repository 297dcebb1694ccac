"""Choices that several goals share. `usual_x` returns a value to adjust, and `write_x` writes keys."""
