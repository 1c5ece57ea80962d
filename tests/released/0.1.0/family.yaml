# A sweep on generated meshes, with every kind of datum and every norm.
problem:
  exact: exp(x)*sin(beta*y)
  diffusion: [[2, x/4], [x/4, 1 + y]]
  reaction: 1 + x
  parameters: {beta: 2}
  boundary:
    - {on: x == 0, type: neumann}
    - {on: y == 1, type: robin, alpha: 3}
mesh:
  family: zigzag
  dim: 2
  levels: [2, 4, 8]
  domain: [[0, 2], [0, 1]]
  perturb: 0.1
  seed: 3
method:
  k: [1, 2]
  q: k
  r: auto
  scheme: auto-stabilized
  quadrature: 6
norms: [l2, h1, energy, h1_discrete, l2_projected, energy_projected]
rate_by: cells
expect: {l2: k+1, tolerance: 0.5}
solver: direct
condition: true
