# Non-convex polytopes in four dimensions.
problem:
  exact: exp(x - w)*cos(y + z)
mesh:
  family: zigzag
  dim: 4
  levels: [2, 3, 4]
method:
  k: 1
norms: [l2, h1]
