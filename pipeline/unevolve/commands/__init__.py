"""Private. The commands that are not tasks of a run."""
