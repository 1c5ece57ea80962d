# Convection by a vortex on non-convex cells, with a diffusion from 1 down to 1e-10.
# The streamlines are closed, so a reaction fixes the solution where the diffusion cannot.
problem:
  parameters: {eps: [1, 1e-3, 1e-10]}
  exact: sin(2*x + 1)*exp(y)
  diffusion: eps
  convection: [1/2 - y, x - 1/2]
  reaction: 1
mesh:
  family: zigzag
  levels: [8, 16, 32]
norms: [l2, h1]
table: stacked
