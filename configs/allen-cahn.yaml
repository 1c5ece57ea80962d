# A travelling front of the Allen-Cahn equation, du/dt - u''/50 + u^3 - u = f.
# The steps of BDF2 shrink with the mesh, so that both errors have the order 2.
problem:
  exact: tanh(5*(x - 0.4 - t/4))
  diffusion: 1/50
  reaction: u^2 - 1
time: {end: 1, scheme: bdf2, steps: n}
mesh:
  family: box
  dim: 1
  levels: [16, 32, 64]
norms: [l2, h1]
