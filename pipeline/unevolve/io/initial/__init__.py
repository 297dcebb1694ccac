"""Initial conditions for simulation codes."""
