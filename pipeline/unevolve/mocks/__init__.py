"""Private. Simulated universes: their random streams, shot noise and sources."""
