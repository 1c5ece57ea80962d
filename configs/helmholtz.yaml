# The Helmholtz equation: a plane wave with the wave number sqrt(150), on non-convex cells.
# The square's nearest eigenvalues are 13 pi^2 = 128 and 17 pi^2 = 168.
problem:
  parameters: {kappa: sqrt(150)}
  exact: sin(kappa*(3*x + 4*y)/5)
  reaction: -kappa^2
mesh:
  family: zigzag
  levels: [8, 16, 32]
method:
  k: 2
