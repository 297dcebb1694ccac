"""Private. Painting particles on a mesh, reading it out, and the adjoints of both."""
