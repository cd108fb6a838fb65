"""Reliability-based design optimization by the threshold shift method.

The names here, and those in `__all__` of `surrogates`, `acquisition` and `benchmarks`, are the public API.
"""

from bayes_tsm import acquisition, benchmarks, surrogates
from bayes_tsm.errors import ModelError, ProblemError, ReliabilityWarning
from bayes_tsm.methods.adaptive.method import AdaptiveTSM
from bayes_tsm.methods.double_loop import DoubleLoop
from bayes_tsm.methods.dual_surrogate import DualSurrogateTSM
from bayes_tsm.methods.result import Iteration, Result
from bayes_tsm.methods.solve import solve
from bayes_tsm.models.model import Model
from bayes_tsm.problem.limit_state import LimitState
from bayes_tsm.problem.problem import Problem
from bayes_tsm.reliability.assess import assess
from bayes_tsm.reliability.estimate import Estimate
from bayes_tsm.reliability.monte_carlo import MonteCarlo
from bayes_tsm.surrogates import PCKriging
from bayes_tsm.variables.design import Design
from bayes_tsm.variables.marginals import Gumbel, GumbelMin, LogNormal, Normal, Uniform, Weibull

__version__ = "0.1.0"

__all__ = [
    "AdaptiveTSM",
    "Design",
    "DoubleLoop",
    "DualSurrogateTSM",
    "Estimate",
    "Gumbel",
    "GumbelMin",
    "Iteration",
    "LimitState",
    "LogNormal",
    "Model",
    "ModelError",
    "MonteCarlo",
    "Normal",
    "PCKriging",
    "Problem",
    "ProblemError",
    "ReliabilityWarning",
    "Result",
    "Uniform",
    "Weibull",
    "acquisition",
    "assess",
    "benchmarks",
    "solve",
    "surrogates",
]
