# Bratu's problem, -u'' = lam exp(u), at 99% of the largest lam for which it has a solution.
# With 'initial: 2*sin(pi*x)', Newton's method finds the second solution.
problem:
  parameters: {lam: 0.99*3.513830719}
  source: lam*exp(u)
  dirichlet: 0
mesh:
  family: box
  dim: 1
  levels: [8, 16, 32]
method:
  k: 2
columns: [max]
