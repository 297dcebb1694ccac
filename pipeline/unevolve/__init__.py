"""Initial density fields and linear bandpowers from a nonlinear density field."""

__version__ = "0.1.0"
