"""Private. Figures and the HTML page, from stored results only."""
