"""Linear solvers for sparse systems in blocks."""
