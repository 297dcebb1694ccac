"""Cosmological parameters, by MOPED compression with a cross-validated covariance."""
