# A sweep over the width eps of a layer, with a Shishkin mesh for each, side by side.
# The relative h1 error hardly depends on eps. From n = 16 to 32, log(n)/n has the rate 0.68.
problem:
  parameters: {eps: [1e-2, 1e-4, 1e-6]}
  exact: exp(-x/eps)*sin(pi*y)
  diffusion: eps^2
  reaction: 1
mesh:
  family: box
  breaks: {x: [0, "min(1/2, 2*eps*log(n))", 1]}
  levels: [8, 16, 32]
norms: [h1]
rate_by: cells
relative: true
table: wide
expect: {h1: 0.68}
