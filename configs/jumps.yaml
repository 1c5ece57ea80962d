# A solution and a flux that jump across x = 1/2, between diffusions of 1 and 1000.
# Both jumps are derived from the exact solution. To prescribe them, add jump and flux_jump.
problem:
  diffusion: {x < 0.5: 1, else: 1000}
  exact:
    x < 0.5: exp(x)*sin(2*y)
    else: 2 + cos(3*x*y)
  interfaces:
    - {between: [x < 0.5, else]}
mesh:
  family: zigzag
  levels: [4, 8, 16]
method:
  k: [1, 2]
