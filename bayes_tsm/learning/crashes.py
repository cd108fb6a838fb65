"""Where a model crashes, if it does so in a region and not by chance."""

from __future__ import annotations

from scipy.special import betaln
from torch import Tensor

from bayes_tsm.errors import ModelError
from bayes_tsm.evaluation.dataset import Dataset
from bayes_tsm.evaluation.margins import ModelMargins
from bayes_tsm.surrogates.classifier import BoundaryClassifier
from bayes_tsm.surrogates.kriging import MIN_POINTS

LEAST_CHANCE = 0.25  # of running, for a call that is made for its response; as in SBArchOpt
_REGION_COST = (
    2.0  # -ln of a region's prior odds against chance; among a few calls, any crash can be cut off by a plane
)


def require_good_calls(model: ModelMargins, good: Tensor) -> None:
    if good.sum() < MIN_POINTS:
        raise ModelError(f"the model of {model.bound.label} failed in {int((~good).sum())} of {len(good)} calls")


def crash_region(model: ModelMargins, data: Dataset, cost: float = _REGION_COST) -> BoundaryClassifier | None:
    """The classifier of running, or None if there is no region of crashes.

    Under "fail" each crash is a failure of the design. Under "skip" it may be chance, at an unknown uniform rate,
    which a region must beat by `cost` in log evidence.
    """
    require_good_calls(model, ~data.failed)
    if not (crashes := int(data.failed.sum())):
        return None
    by_chance = model.bound.model.on_failure == "skip"
    classifier = BoundaryClassifier(data.x, ~data.failed, model.bounds, strays=by_chance)
    if by_chance and classifier.log_evidence - cost < betaln(crashes + 1, len(data) - crashes + 1):
        return None
    return classifier
