"""Linear solvers for symmetric positive definite systems in blocks."""
