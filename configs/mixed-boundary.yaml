# Neumann and Robin conditions on two sides, and Dirichlet on the others.
problem:
  exact: exp(x)*cos(2*y)
  boundary:
    - {on: x == 0, type: neumann}
    - {on: y == 1, type: robin, alpha: 2}
mesh:
  family: u-shape
  levels: [4, 8, 16, 32]
method:
  k: [1, 2]
