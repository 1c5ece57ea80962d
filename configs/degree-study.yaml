# One mesh and a rising degree: the errors of a smooth solution fall exponentially in k.
# Add  --plot errors.pdf  for a semi-log plot against k.
problem:
  exact: sin(pi*x)*sin(pi*y)
mesh:
  family: zigzag
  levels: [2]
method:
  k: [1, 2, 3, 4, 5, 6, 7, 8]
norms: [l2, h1]
