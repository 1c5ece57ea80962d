# A sweep of the perturbation and its seed: the rates hold on every random mesh.
problem:
  exact: exp(x)*sin(2*y)
mesh:
  family: box
  levels: [8, 16, 32]
  perturb: [0.1, 0.3]
  seed: [1, 2, 3]
norms: [l2, h1]
rate_by: cells
table: stacked
