# A plate on non-convex cells, simply supported on the left and clamped elsewhere.
problem:
  equation: biharmonic
  exact: sin(pi*x)*sin(pi*y)^2
  boundary:
    - {on: x == 0, type: supported}
mesh:
  family: zigzag
  levels: [8, 16, 32]
method:
  k: 3
