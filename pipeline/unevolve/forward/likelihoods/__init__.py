"""How one tracer's residuals are weighted."""
