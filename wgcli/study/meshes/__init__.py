"""The meshes of a study: where each comes from, building it, and comparing their domains."""
