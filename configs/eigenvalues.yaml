# The three lowest Dirichlet eigenvalues of the unit square, of which the last two are equal.
# With 'eigenvalues: 3' in the place of the list, their errors are estimated.
problem:
  eigenvalues: [2*pi^2, 5*pi^2, 5*pi^2]
mesh:
  family: zigzag
  levels: [8, 16, 32]
method:
  k: 2
