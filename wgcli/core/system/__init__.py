"""The condensed system behind an operator: its assembly, residuals and corrections."""
