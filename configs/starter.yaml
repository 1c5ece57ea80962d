# A commented config to start from.
#
# Run it with:  wgcli study study.yaml
# It solves -div(a grad u) + b . grad u + c u = f, and prints the errors and their observed rates.

problem:
  exact: sin(pi*x)*sin(pi*y)     # f and all boundary data are derived from it
  # source: 1                    # f, if u is not known: the errors are then estimated
  # dirichlet: 0
  # diffusion: [[1+x^2, 0], [0, 1]]   # a: a scalar, a matrix, or {region: value}
  # convection: [2, 1]           # b: one component for each dimension
  # reaction: 1                  # c, which may be negative
  # parameters: {beta: 2}        # names to use in any expression; a list is a sweep
  # boundary:                    # the first match wins; the rest is Dirichlet
  #   - {on: x == 0, type: neumann}
  #   - {on: y == 1, type: robin, alpha: 2}
  # interfaces:                  # where u or its flux jumps; jump and flux_jump are derived
  #   - {between: [x < 0.5, else]}
  # eigenvalues: 6               # find so many, in the place of exact
  #                              # a coefficient or the source may use u, as in 'reaction: u^2'

# time: {end: 1}                 # add du/dt to the equation; any datum may then use t

mesh:
  family: zigzag                 # simplex, box, zigzag, u-shape, dented, hexagon, kershaw,
                                 # hanging, voronoi or agglomerated; a list is a sweep
  dim: 2
  levels: [4, 8, 16, 32]         # n, the cells per side
  # domain: l-shape              # or slit, disk, or a box such as [[0, 2], [0, 1]]
  # perturb: 0.1                 # move inner vertices by up to this share of 1/n
  # adapt: {unknowns: 20000}     # refine where the error is, from one level such as [4]
  #
  # For meshes of your own, put one of these in the place of family and levels:
  # files: [coarse.msh, fine.msh]     # or a glob
  # file: part.msh
  # refine: 3

method:                          # a list in any of these is a sweep; or list whole methods
  k: 1                           # the degree in the cells
  q: k                           # the degree on the faces: k, k-1, k+1 or an integer
  r: auto                        # the weak gradient's degree: auto, paper, or such as 3, k+2, N+k-1
  scheme: auto-stabilized        # or projected, stabilized or hho
  # stabilization: 10/h          # the weight of the stabilizer, in the last two

norms: [l2, h1, energy]          # also linf, l2_projected, energy_projected, triple_bar,
                                 # h1_discrete and estimator
# relative: true                 # divide each error by the same norm of u
# table: wide                    # the runs of a sweep side by side; or stacked
# columns: [min, max]            # also integral, flux, iterations and seconds
# rate_by: cells                 # steadier than h on random meshes
# expect: {l2: 2, tolerance: 0.2}     # for --check; the default is the theory's
