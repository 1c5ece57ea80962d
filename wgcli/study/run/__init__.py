"""Solving the levels of a study, here or on a cluster."""
