"""Integrals over cells and faces that one Gauss rule does not resolve."""
