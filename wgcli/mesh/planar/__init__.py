"""Meshing a plane domain from its boundary: a constrained Delaunay triangulation, and its dual."""
