"""Private. Sends a run's tasks to SLURM as dependent job arrays."""
