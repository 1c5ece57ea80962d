"""Convergence studies with the auto-stabilized weak Galerkin method."""
