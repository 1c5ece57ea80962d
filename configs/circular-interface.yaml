# A round inclusion that conducts 1,000 times less, on Voronoi cells that are cut along its circle.
# The solution and its flux are continuous, so the problem needs no entry in `interfaces`.
problem:
  parameters: {inside: 1, outside: 1000, radius: 0.5}
  diffusion: {r < radius: inside, else: outside}
  exact:
    r < radius: r^5/inside
    else: r^5/outside + (1/inside - 1/outside)*radius^5
mesh:
  family: voronoi
  domain: [[-1, 1], [-1, 1]]
  curves: [r == radius]
  levels: [16, 32, 64]
method:
  k: [2, 3]
norms: [l2, h1]
rate_by: cells
table: stacked
