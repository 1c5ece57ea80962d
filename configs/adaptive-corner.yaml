# Adaptive refinement at a re-entrant corner restores order k, here from non-convex cells.
# Add --report corner.html to see the last mesh, or --save-mesh corner.vtu to keep it.
problem:
  exact: r^(2/3) * sin(2*theta/3)
mesh:
  family: zigzag
  domain: l-shape
  levels: [4]
  adapt: {unknowns: 2000}
norms: [h1]
