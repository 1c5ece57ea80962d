# Two layers in series, whose flux is 2. This release got it wrong, and did not mark it.
problem:
  diffusion: {x < 0.5: 1e12, else: 1}
  boundary:
    - {on: x == 0, type: dirichlet, value: 1}
    - {on: x == 1, type: dirichlet, value: 0}
    - {on: all, type: neumann}
mesh: {family: simplex, levels: [8, 16]}
