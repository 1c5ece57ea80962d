# Non-convex polyhedra: dented cubes, and prisms over zigzag pentagons.
problem:
  exact: exp(x)*sin(y + z) + x*y*z
mesh:
  family: [dented, zigzag]
  dim: 3
  levels: [2, 4, 8]
method:
  k: 1
