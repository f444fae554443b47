"""Penalised linear mixed-effects models for grouped, high-dimensional data."""

from penmixed import datasets
from penmixed.errors import ConvergenceWarning, InputError, PenmixedWarning
from penmixed.model import PenalizedLMM, lmm
from penmixed.results import PenalizedLMMResults
from penmixed.selection.cross_validation import CV
from penmixed.solver.penalties import MCP, SCAD, ElasticNet

__version__ = "0.1.0"

__all__ = [
    "CV",
    "MCP",
    "SCAD",
    "ConvergenceWarning",
    "ElasticNet",
    "InputError",
    "PenalizedLMM",
    "PenalizedLMMResults",
    "PenmixedWarning",
    "datasets",
    "lmm",
]
