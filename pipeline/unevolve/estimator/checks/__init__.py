"""Whether a result can be relied on: its warnings, its coverage, and the theories that it holds for."""
