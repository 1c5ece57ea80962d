# A sweep over a parameter, with convection, an interface, every kind of boundary and every norm.
problem:
  parameters: {eps: [1, 0.5]}
  exact:
    x < 1: exp(x)*sin(2*y)
    else: 2 + cos(x*y)
  diffusion: {x < 1: eps, else: 3}
  convection: [1, x/4]
  reaction: 1 + x
  interfaces:
    - {between: [x < 1, else]}
  boundary:
    - {on: x == 2, type: neumann}
    - {on: y == 1, type: robin, alpha: 3}
mesh:
  family: zigzag
  levels: [2, 4, 8]
  domain: [[0, 2], [0, 1]]
  breaks: {x: [0, 1, 2]}
method:
  k: 1
norms: [l2, h1, energy, h1_discrete, l2_projected, energy_projected, linf, estimator]
rate_by: cells
expect: {l2: k+1, tolerance: 0.5}
solver: direct
start: zero
table: wide
relative: true
columns: [flux]
