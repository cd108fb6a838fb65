"""The calls of a run that may start again, because a random field needs more terms."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch

from bayes_tsm.evaluation.bound_model import BoundModel
from bayes_tsm.evaluation.dataset import Dataset
from bayes_tsm.evaluation.earlier import distinct_rows
from bayes_tsm.evaluation.evaluator import Evaluator
from bayes_tsm.evaluation.margins import ModelMargins
from bayes_tsm.numerics import Array, tensor


class CallsMade:
    """Kept as the models got them, which does not depend on the terms."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self._batches: dict[BoundModel, list[tuple[Array, Array]]] = {}
        self._responses: dict[tuple[BoundModel, bytes], Array] = {}

    def evaluate(self, requests: Mapping[BoundModel, Array]) -> dict[BoundModel, Array]:
        """As `Evaluator.evaluate`, but a later start does not pay again for a point of an earlier one."""
        known = {bound: [self._known(bound, point) for point in points] for bound, points in requests.items()}
        is_new = {bound: np.array([row is None for row in rows], dtype=bool) for bound, rows in known.items()}
        new = {bound: points[is_new[bound]] for bound, points in requests.items()}
        responses = self._evaluator.evaluate(new)
        for bound, found in responses.items():
            if len(found):
                self._batches.setdefault(bound, []).append((new[bound], found))
            if bound.model.noise != "random":
                good = ~np.isnan(found).all(-1)
                keys = ((bound, point.tobytes()) for point in new[bound][good])
                self._responses |= zip(keys, found[good], strict=True)
            if not is_new[bound].all():
                fresh = iter(found)
                responses[bound] = np.stack([next(fresh) if row is None else row for row in known[bound]])
        return responses

    def _known(self, bound: BoundModel, point: Array) -> Array | None:
        return self._responses.get((bound, point.tobytes()))

    def of(self, model: ModelMargins) -> Dataset | None:
        """Those that the terms of the model's fields can give; None before its first call."""
        batches = []
        for points, responses in self._batches.get(model.bound, ()):
            x, is_own = model.coordinates(points)
            batches.append(model.dataset(tensor(x[is_own]), responses[is_own]))
        if not batches:
            return None
        data = sum(batches[1:], batches[0])
        return data[torch.from_numpy(distinct_rows(model, data.x.numpy()))]
