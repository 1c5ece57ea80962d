# The p-Laplacian, -div(|grad u|^(p-2) grad u) = f, by Newton's method.
problem:
  parameters: {p: [1.5, 4]}
  exact: exp(x)*cos(y)
  diffusion: grad_u^(p - 2)
mesh:
  family: zigzag
  levels: [4, 8, 16]
norms: [l2, h1]
columns: [newton]
table: stacked
