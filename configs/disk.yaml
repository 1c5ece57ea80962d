# The unit disk, with triangles and Voronoi cells whose boundary vertices lie on the circle.
# The data are imposed on the circle itself, so the flat faces cost no order.
problem:
  exact: exp(x)*cos(2*y)
mesh:
  family: [simplex, voronoi]
  domain: disk
  levels: [8, 16, 32]
method:
  k: 1
