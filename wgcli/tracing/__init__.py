"""A caller's Python functions: traced into formulas where possible, and else used as they are."""
