# Flow through two materials: the flux through each boundary group.
# `wgcli solve MESH --config` with this file prints the fluxes; a study saves them in its JSON.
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
