"""Integrals of the user's data, to a measured accuracy. Start at integration.py."""
