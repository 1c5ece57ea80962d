# The heat equation on non-convex cells, with errors at t = 1.
# The time steps are chosen so that their error does not show: the rates are those in space alone.
problem:
  exact: exp(-t)*sin(pi*x)*sin(pi*y)
time: {end: 1}
mesh:
  family: zigzag
  levels: [4, 8, 16]
norms: [l2, h1]
