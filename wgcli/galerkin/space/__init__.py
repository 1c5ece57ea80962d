"""The discrete space on a whole mesh, and integrals of the data over it."""
