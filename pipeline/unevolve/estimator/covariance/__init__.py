"""The two covariances of an ensemble: pooled between neighbouring bins, or cross-validated."""
