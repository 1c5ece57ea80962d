# The table of most weak Galerkin papers: projected errors on triangles, with r = k + 1.
# l2_projected is ||Q_0 u - u0||, and energy_projected is |||Q_h u - u_h|||.
problem:
  exact: sin(pi*x)*sin(pi*y)
mesh:
  family: simplex
  levels: [4, 8, 16, 32]
method:
  k: [1, 2, 3]
  r: k+1
norms: [l2_projected, energy_projected]
table: stacked
