# Diffusion a thousand times stronger along x than along y.
problem:
  exact: sin(pi*x)*sin(pi*y)
  diffusion: [[1000, 0], [0, 1]]
mesh:
  family: zigzag
  levels: [8, 16, 32, 64]
method:
  k: [1, 2]
