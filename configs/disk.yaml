# The unit disk, on three families whose boundary vertices lie on the circle.
# The data come from u on each level's own polygon, so the flat faces cost no order.
problem:
  exact: exp(x)*cos(2*y)
mesh:
  family: [simplex, voronoi, agglomerated]
  domain: disk
  levels: [8, 16, 32]
method:
  k: 1
