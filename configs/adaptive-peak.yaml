# A peak 250 times narrower than the first mesh's cells, which the estimator still finds.
problem:
  exact: exp(-((x - 0.3)^2 + (y - 0.6)^2) / w^2)
  parameters: {w: 1e-3}
mesh:
  family: box
  levels: [4]
  adapt: {unknowns: 5000}
norms: [h1]
