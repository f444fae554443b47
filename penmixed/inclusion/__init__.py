"""Posterior probabilities of the columns."""
