# Neumann data on the whole boundary: the mean is fixed to that of the exact solution.
problem:
  exact: cos(pi*x)*exp(y)
  boundary:
    - {on: all, type: neumann}
mesh:
  family: zigzag
  levels: [4, 8, 16, 32]
method:
  k: [1, 2]
