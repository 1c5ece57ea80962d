# A family of your own: n^2 copies of one mesh of the unit square, here with a non-convex cell.
problem:
  exact: exp(x)*sin(2*y)
mesh:
  tile: ../meshes/chevrons.json
  levels: [4, 8, 16, 32]
method:
  k: 2
