"""Penalised likelihood on arrays: one point, the path in μ, and the search for a given λ."""
