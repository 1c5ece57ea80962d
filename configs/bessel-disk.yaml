# A Bessel mode of the unit disk, for which -Δu = kappa^2 u.
# It is smooth at the origin, although r and theta are not, so the rates are optimal.
problem:
  exact: besselj(1, kappa*r)*cos(theta)
  parameters: {kappa: 3.8317059702075125}  # the first zero of J1, so u = 0 on the circle
mesh:
  family: simplex
  domain: disk
  levels: [8, 16, 32]
method:
  k: [1, 2]
