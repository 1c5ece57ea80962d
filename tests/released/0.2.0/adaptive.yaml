# An adaptive run at a re-entrant corner. The points are moved, so that no two cells tie.
problem:
  exact: r^(2/3)*sin(2*theta/3)
  theta_from: 0
mesh:
  family: simplex
  domain: l-shape
  perturb: 0.1
  seed: 1
  levels: [4]
  adapt: {steps: 4, fraction: 0.5}
norms: [h1]
expect: {tolerance: 0.4}
