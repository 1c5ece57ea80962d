"""Readers of the formats that list elements of a few standard shapes."""
