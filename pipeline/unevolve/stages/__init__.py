"""Private. One module for each stage, and nothing else."""
