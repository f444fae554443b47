"""Standard errors, p-values and selection frequencies."""
