"""Eigenvalue problems. Start at driver.py."""
