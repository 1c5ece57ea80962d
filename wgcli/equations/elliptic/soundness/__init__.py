"""Whether the elliptic problem is well posed on a mesh, and whether the mesh resolves its data."""
