# A nearly incompressible solid on non-convex cells. The errors hardly depend on lambda.
problem:
  equation: elasticity
  exact: [sin(pi*x)^2*sin(2*pi*y), -sin(2*pi*x)*sin(pi*y)^2]
  mu: 1
  lambda: lam
  parameters: {lam: [1, 1e8]}
mesh:
  family: zigzag
  levels: [8, 16, 32]
