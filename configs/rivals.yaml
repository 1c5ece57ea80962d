# The paper's scheme beside the classical one and HHO, each with its own degrees.
problem:
  exact: sin(pi*x)*sin(pi*y)
mesh:
  family: zigzag
  levels: [8, 16, 32]
method:
  - {name: least r, k: [1, 2]}
  - {name: classical, k: [1, 2], scheme: stabilized, stabilization: 10/h}
  - {name: HHO, k: [0, 1, 2], scheme: hho}
norms: [l2, triple_bar]
table: wide
