# The least stable r against the paper's: the same orders, with smaller errors.
problem:
  exact: sin(pi*x)*sin(pi*y)
mesh:
  family: [zigzag, u-shape]
  levels: [8, 16, 32, 64]
method:
  k: 1
  r: [auto, paper]
norms: [l2, energy]
