"""Private. Runs the task graph on the ranks at hand."""
