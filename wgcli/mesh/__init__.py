"""One immutable mesh of flat arrays: building, generating, refining, reading and writing it."""
