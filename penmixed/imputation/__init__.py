"""Filling gaps in the predictors, from each other and from the groups."""
