"""Private. Checkpoints, and readers and writers of other people's formats."""
