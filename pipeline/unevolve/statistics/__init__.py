"""The named statistics that are measured of every fit: of the data and of each mock alike."""
