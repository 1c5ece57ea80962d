# Flow through two materials: the flux through each boundary group.
# Add  --columns flux  to print them. The JSON always has them.
problem:
  source: sin(pi*x)*cos(pi*y)^2
  diffusion: {left: 1, right: 10}
  boundary:
    - {on: inlet, type: dirichlet, value: 1}
    - {on: outlet, type: robin, alpha: 2, value: 0}
    - {on: walls, type: neumann, value: 0}
mesh:
  file: ../meshes/two-materials.msh
  refine: 3
method:
  k: 1
