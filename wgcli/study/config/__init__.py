"""From YAML to a checked `Study`."""
