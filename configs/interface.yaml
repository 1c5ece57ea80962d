# A coefficient that jumps by a million between two regions of a Gmsh mesh.
# The solution and its flux are continuous across the interface x = 1/2.
problem:
  diffusion: {left: 1, right: jump}
  exact:
    left: sin(2*x - 1)*cos(y)
    right: sin(2*x - 1)*cos(y)/jump
  parameters: {jump: 1e6}
mesh:
  file: ../meshes/two-materials.msh
  refine: 3
method:
  k: [1, 2]
