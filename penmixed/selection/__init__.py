"""Choosing a step of the path: information criteria and cross-validation."""
