# No exact solution: estimated errors, and the extrapolated integral.
# The true integral is 0.0351442537.
problem:
  source: 1
  dirichlet: 0
mesh:
  family: zigzag
  levels: [4, 8, 16, 32]
method:
  k: 1
