# The corner singularity of the L-shape: rates 4/3 and 2/3, whatever k.
problem:
  exact: r^(2/3)*sin(2*theta/3)
mesh:
  family: zigzag
  domain: l-shape
  levels: [8, 16, 32, 64]
method:
  k: [1, 2]
expect: {l2: 4/3, h1: 2/3, energy: 2/3}
