# Cook's membrane: a tapered panel in plane stress, clamped on the left and sheared on the right.
# There is no exact solution, so the errors are estimated. The corners limit their order.
problem:
  equation: elasticity
  young: 1
  poisson: 1/3
  plane: stress
  boundary:
    - {on: x == 0, type: dirichlet, value: [0, 0]}
    - {on: x == 48, type: neumann, value: [0, 1/16]}
    - {on: all, type: neumann, value: [0, 0]}
mesh:
  family: agglomerated
  domain: {polygon: [[0, 0], [48, 44], [48, 60], [0, 44]]}
  levels: [8, 16, 32]
norms: [l2, h1]
expect: {l2: 1.5, h1: 0.75}
