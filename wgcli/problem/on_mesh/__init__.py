"""A problem's expressions and selectors, put on a mesh."""
