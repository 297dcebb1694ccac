"""Private. The two implementations of the Mesh protocol: slabs, and pmesh's pencils."""
