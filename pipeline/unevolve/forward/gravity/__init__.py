"""The solvers of gravity: Lagrangian perturbation theory, and two particle-mesh integrators."""
