"""Reading the section `mesh` of a config."""
