"""The section `mesh`: sequences of meshes, and where each comes from."""
