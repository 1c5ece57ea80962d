"""Batched geometry and combinatorics on bare arrays, which know of no mesh."""
