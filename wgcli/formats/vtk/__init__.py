"""Readers of VTK's formats."""
