# A Gmsh mesh refined three times, with a Neumann condition on a named group.
problem:
  exact: exp(x)*sin(2*y)
  boundary:
    - {on: reentrant, type: neumann}
mesh:
  file: ../meshes/lshape.msh
  refine: 3
method:
  k: 2
