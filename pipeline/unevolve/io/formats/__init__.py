"""Private. One module for each outside format or code, with its units and quirks."""
