# Stokes flow on non-convex cells. The velocity's errors do not grow as the viscosity falls.
problem:
  equation: stokes
  exact: [sin(pi*x)^2*sin(2*pi*y), -sin(2*pi*x)*sin(pi*y)^2]
  pressure: x^3*y
  viscosity: nu
  parameters: {nu: [1, 1e-6]}
mesh:
  family: zigzag
  levels: [8, 16, 32]
