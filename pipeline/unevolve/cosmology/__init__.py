"""Private. Growth, linear power and no-wiggle power."""
