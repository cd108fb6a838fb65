"""Polynomial bases, least angle regression, and PC-Kriging as a BoTorch model."""

from bayes_tsm.surrogates.averaged import AveragedKriging
from bayes_tsm.surrogates.basis import PCEMean
from bayes_tsm.surrogates.kriging import PCKriging

__all__ = ["AveragedKriging", "PCEMean", "PCKriging"]
