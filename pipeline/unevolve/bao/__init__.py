"""The BAO of a reconstructed field: its multipoles, their window and covariance, and the template fit."""
