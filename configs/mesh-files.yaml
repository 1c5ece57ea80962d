# A sequence of Voronoi meshes from files.
problem:
  exact: sin(pi*x)*sin(pi*y)
mesh:
  files: ../meshes/voronoi_*.vtu
method:
  k: [1, 2]
rate_by: cells   # the largest diameter is erratic on random meshes
