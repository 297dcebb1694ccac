"""Private. Checkpoints, claims on tasks, and the run directory."""
