"""The weak Galerkin discretisation: bases, weak gradient, choice of r, assembly and norms."""
