"""Private. Runs the task graph, here or as SLURM arrays."""
