# The paper's two theorems, with its own r: order k in energy and k + 1 in L2.
# On a non-convex cell with N faces the paper takes r = 2N + k - 1.
problem:
  exact: sin(pi*x)*sin(pi*y)
mesh:
  family: zigzag
  levels: [4, 8, 16, 32]
method:
  k: [1, 2]
  r: paper
norms: [energy, l2]
