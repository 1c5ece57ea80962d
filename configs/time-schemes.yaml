# Three classical schemes in time, on one mesh, with the orders 1, 2 and 2 against dt.
# u is a polynomial of degree k in space, so the mesh adds no error.
problem:
  exact: exp(t)*(1 + x*y)
time:
  end: 1
  scheme: [backward-euler, crank-nicolson, bdf2]
  steps: [10, 20, 40, 80]
mesh:
  family: zigzag
  levels: [4]
method:
  k: 2
norms: [l2]
table: wide
