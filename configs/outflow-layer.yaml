# An outflow layer of width eps at x = 0, which converges uniformly in eps on a Shishkin mesh.
# The relative h1 error falls like (log(n)/n)^k. From n = 16 to 32, log(n)/n has the rate 0.68.
problem:
  parameters: {eps: [1e-2, 1e-5, 1e-8]}
  exact: (cos(pi*x/2) - exp(-x/eps))*sin(pi*y)
  diffusion: eps
  convection: [-1, 0]
mesh:
  family: box
  breaks: {x: [0, "min(1/2, 2*eps*log(n))", 1]}
  levels: [8, 16, 32]
norms: [h1]
rate_by: cells
relative: true
table: wide
expect: {h1: 0.68}
