# With q < k the paper's scheme loses an order, and the projected scheme restores it.
problem:
  exact: sin(pi*x)*sin(pi*y)
mesh:
  family: zigzag
  levels: [4, 8, 16, 32]
method:
  k: 2
  q: k-1
  scheme: [auto-stabilized, projected, stabilized]
norms: [l2, energy]
