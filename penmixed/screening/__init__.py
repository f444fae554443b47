"""Choosing which covariates get a random slope."""
