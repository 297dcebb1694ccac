"""Private. Arguments in, exit codes out."""
