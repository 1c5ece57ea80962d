"""Whether a problem is well posed on a mesh, and whether its exact solution solves it."""
