"""Private. One file for each observable."""
