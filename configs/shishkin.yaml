# A reaction-diffusion layer of width eps at x = 0, resolved by a Shishkin mesh.
# Half of the cells lie in the layer. There the h1 error falls like (log(n)/n)^k, whatever eps,
# and the l2 error like its next power. From n = 32 to 64, log(n)/n has the rate 0.74.
problem:
  parameters: {eps: 1e-6}
  exact: exp(-x/eps)*sin(pi*y)
  diffusion: eps^2
  reaction: 1
mesh:
  family: box
  breaks: {x: [0, "min(1/2, 2*eps*log(n))", 1]}
  levels: [8, 16, 32, 64]
method:
  k: 1
norms: [l2, h1]
expect: {l2: 1.47, h1: 0.74}
