"""Arrays, small dense and sparse block matrices, quadrature and polynomials."""
