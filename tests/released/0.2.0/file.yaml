# A refined mesh file with regions and groups, and no exact solution.
problem:
  source: sin(pi*x)*cos(pi*y)^2
  diffusion: {left: 1, right: 10}
  boundary:
    - {on: inlet, type: dirichlet, value: 1}
    - {on: outlet, type: robin, alpha: 2, value: 0}
    - {on: walls, type: neumann, value: 0}
mesh:
  file: mesh.json
  refine: 1
  merge_points: true
method:
  k: 1
  q: 0
  scheme: projected
