"""Readers of the formats that list any polygon or polyhedron."""
