"""Spaces, forms and the operator."""
