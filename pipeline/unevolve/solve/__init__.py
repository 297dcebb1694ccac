"""Private. The posterior, its preconditioner and its optimisers."""
