"""One immutable mesh of flat arrays, and how it is generated, repaired, refined and tiled."""
