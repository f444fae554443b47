"""Standard errors and tests, with and without selection."""
