# No exact solution: estimated errors, and the integral extrapolated to 0.03514425.
problem:
  source: 1
  dirichlet: 0
mesh:
  family: zigzag
  levels: [4, 8, 16, 32]
method:
  k: 1
