"""Plots of errors, and pictures of meshes and solutions."""
