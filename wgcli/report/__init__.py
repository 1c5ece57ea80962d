"""Results as tables, pictures, a web page and solution files."""
