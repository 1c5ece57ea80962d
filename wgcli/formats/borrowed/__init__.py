"""The formats that are left to meshio, and those that are only recognized."""
