"""Checks that the keys of different sections go together. `load` applies them in turn."""
