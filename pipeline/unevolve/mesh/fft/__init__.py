"""Private. Distributed Fourier transforms: passes over planes, and the transposes between them."""
