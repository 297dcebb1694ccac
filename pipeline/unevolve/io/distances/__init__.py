"""Tables of measured distances: their moduli, and the covariance of those."""
