# A full, variable diffusion tensor and a reaction term.
problem:
  exact: sin(pi*x)*cos(beta*y)
  parameters: {beta: 2}
  diffusion: [[2 + x^2, x*y], [x*y, 1 + y^2]]
  reaction: 1 + x
mesh:
  family: zigzag
  levels: [4, 8, 16, 32]
method:
  k: [1, 2]
