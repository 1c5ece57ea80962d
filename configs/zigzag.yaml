# Optimal rates on non-convex pentagons.
problem:
  exact: sin(pi*x)*sin(pi*y)
mesh:
  family: zigzag
  dim: 2
  levels: [4, 8, 16, 32]
method:
  k: [1, 2]
norms: [l2, h1, energy]
