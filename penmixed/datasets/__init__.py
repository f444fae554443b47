"""Simulated designs, and the riboflavin data."""

from penmixed.datasets.riboflavin import fetch_riboflavin
from penmixed.datasets.simulation import simulate

__all__ = ["fetch_riboflavin", "simulate"]
