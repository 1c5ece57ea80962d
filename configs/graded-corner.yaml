# Meshes graded towards the corner of the L-shape restore the optimal rates.
# A solution like r^a needs a grading above k/a, which is 3 here.
problem:
  exact: r^(2/3)*sin(2*theta/3)
mesh:
  family: zigzag
  domain: l-shape
  grading: 3.5
  levels: [8, 16, 32, 64]
method:
  k: 2
rate_by: cells
