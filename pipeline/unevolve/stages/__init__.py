"""Private. One module for each stage, and the graph of their tasks."""
