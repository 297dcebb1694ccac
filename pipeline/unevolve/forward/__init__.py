"""Private. Operators, each beside its adjoint, and the models that compose them."""
