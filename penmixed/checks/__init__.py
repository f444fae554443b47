"""Whether a fitted model suits its data."""
