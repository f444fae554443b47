"""Penalised linear mixed-effects models for grouped, high-dimensional data."""

from penmixed import datasets, storage
from penmixed.assembly.correlation import AR1, CAR1
from penmixed.assembly.impute import Impute
from penmixed.columns.plink import Plink
from penmixed.errors import ConvergenceWarning, InputError, PenmixedWarning
from penmixed.models.glmm import PenalizedGLMM, glmm
from penmixed.models.kinship import kinship
from penmixed.models.lmm import PenalizedLMM, lmm
from penmixed.models.screening import screen_random_effects
from penmixed.penalties.kinds import MCP, SCAD, ElasticNet
from penmixed.report.summary import Summary
from penmixed.results.comparison import anova
from penmixed.results.gaussian import PenalizedLMMResults
from penmixed.results.generalized import PenalizedGLMMResults
from penmixed.results.inclusion import Inclusion
from penmixed.results.screening import Screening
from penmixed.results.stability import StabilitySelection
from penmixed.results.stack import Stack
from penmixed.selection.cross_validation import CV

storage.register()

__version__ = "0.1.0"

__all__ = [
    "AR1",
    "CAR1",
    "CV",
    "MCP",
    "SCAD",
    "ConvergenceWarning",
    "ElasticNet",
    "Impute",
    "Inclusion",
    "InputError",
    "PenalizedGLMM",
    "PenalizedGLMMResults",
    "PenalizedLMM",
    "PenalizedLMMResults",
    "PenmixedWarning",
    "Plink",
    "Screening",
    "StabilitySelection",
    "Stack",
    "Summary",
    "anova",
    "datasets",
    "glmm",
    "kinship",
    "lmm",
    "screen_random_effects",
]
