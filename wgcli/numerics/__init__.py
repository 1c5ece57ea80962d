"""Arrays, small dense matrices, quadrature and monomials."""
