"""Private. Tasks, their graph, fingerprints and cost, and what a stage is given to work with."""
