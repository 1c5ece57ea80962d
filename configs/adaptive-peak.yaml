# A peak 25 times narrower than the first mesh's cells, which the estimator still finds.
problem:
  exact: exp(-((x - 0.3)^2 + (y - 0.6)^2) / w^2)
  parameters: {w: 0.01}
mesh:
  family: box
  levels: [4]
  adapt: {unknowns: 1500}
norms: [h1]
