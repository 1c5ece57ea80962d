"""The errors of a solution, their round-off, and the constants of stability."""
