"""From a config to results: reading it, running its levels, and judging the rates."""
