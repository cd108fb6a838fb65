"""Outputs of a model that are flags, such as 1 for "fits" and 0 for "does not", held against a bound that both meet."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

from bayes_tsm.evaluation.margins import ModelMargins, ProblemMargins
from bayes_tsm.numerics import TINY, Array, tensor
from bayes_tsm.problem.compiled import COST, CompiledProblem
from bayes_tsm.problem.limit_state import LimitState, margin_of
from bayes_tsm.problem.truth import TruthValueError
from bayes_tsm.variables.choice import Listed

_LEAST_POINTS = 5  # distinct ones; at fewer, an honest response may well take only two values
_KEPT_POINTS = 64  # of a batch, for each of the two values
_LEAST_SPREAD = 0.01  # of some input's size; over a shorter distance, a rounded response is level too
_OFF_PLANE = 1e-6  # of the step between the two values; less is rounding


class OnBound:
    """The limit states of a run whose margin has been exactly 0 at every call, over more than one point.

    A clipped margin does that until its first failure, and so does a flag that says "fails" throughout.
    """

    def __init__(self) -> None:
        self._first: dict[str, Tensor] = {}
        self._repeated: set[str] = set()
        self._left: set[str] = set()

    def see(self, name: str, x: Tensor, margins: Tensor) -> None:
        if (margins[margins.isfinite()] != 0).any():
            self._left.add(name)
        elif (first := self._first.setdefault(name, x[0].clone())).shape != x[0].shape or (x != first).any():
            self._repeated.add(name)

    def doubt(self, names: Iterable[str]) -> str:
        """Why a run that has ended proves nothing of these limit states, if that is so."""
        if not (stuck := [repr(name) for name in names if name in self._repeated and name not in self._left]):
            return ""
        return (
            f"The response of {', '.join(stuck)} lay exactly on its bound at every call, as that of a truth value "
            "would, so nothing shows that it can fail. Return a margin that is positive where it is safe and negative "
            "on failure."
        )


class FlagCheck:
    """Only calls can show what a model returns, so a flag is refused after the first few.

    Each response is followed until it fails or takes a third value, which an honest one does at once.
    """

    def __init__(self, margins: ProblemMargins, on_bound: OnBound) -> None:
        self._on_bound = on_bound
        self._suspects = {
            model: {name: _Suspect(margins.problem, model, name) for name in model.names if name != COST}
            for model in margins.models
        }

    def see(self, model: ModelMargins, x: Tensor, responses: Array) -> None:
        """Raises if the calls so far, of which these are the latest, show a flag."""
        if not (suspects := self._suspects.get(model)):
            return
        data = model.dataset(x.detach(), responses)
        if not len(data := data[~data.failed]):
            return
        for name in list(suspects):
            column = model.names.index(name)
            margins = data.entries.get(name, data.margins[:, [column]])
            self._on_bound.see(name, data.x, margins)
            if not suspects[name].remains_after(data.x, data.responses[:, column], margins):
                del suspects[name]
            elif suspects[name].is_flag():
                raise suspects[name].error()


class _Suspect:
    """A limit state or a simulated constraint that has taken at most two values, and has not failed."""

    def __init__(self, problem: CompiledProblem, model: ModelMargins, name: str) -> None:
        self._is_limit_state = name in problem.components
        if self._is_limit_state:
            self._label, self._state = f"limit state {name!r}", problem.components[name][0]
        else:
            self._label, self._state = name, LimitState(problem.simulated[name])
        designs = problem.variables.designs
        self._listed = [place for place, one in enumerate(model.space.names) if isinstance(designs.get(one), Listed)]
        self._responses, self._margins = tensor([]), tensor([])  # the distinct ones
        self._calls: dict[tuple[float, ...], float] = {}  # the least margin at each point

    def remains_after(self, x: Tensor, responses: Tensor, margins: Tensor) -> bool:
        """Points (n, d), the response (n,) of each one's worst entry, and the margins (n, m) of all its entries."""
        self._responses = torch.cat([self._responses, responses]).unique()
        if len(self._responses) > 2 or (margins < 0).any():
            return False
        self._margins = torch.cat([self._margins, margins[margins.isfinite()]]).unique()
        least = margins.amin(-1)
        for rows in (least == 0, least > 0):
            points = map(tuple, x[rows][:_KEPT_POINTS].tolist())
            self._calls.update(zip(points, least[rows][:_KEPT_POINTS].tolist(), strict=True))
        return len(self._margins) <= 2 and (len(self._margins) < 2 or bool(self._margins.min() == 0))

    def is_flag(self) -> bool:
        if len(self._calls) < _LEAST_POINTS or self._margins.min() > 0:
            return False
        if self._is_limit_state and len(self._responses) == 1:  # it may be clipped, and is left to `OnBound`
            return False
        x, margins = tensor(list(self._calls)), tensor(list(self._calls.values()))
        if not (x.amax(0) - x.amin(0) > _LEAST_SPREAD * x.abs().amax(0)).any():
            return False
        if len(self._responses) == 2 and not self._listed:
            return True
        # One value alone, or two on a short list of entries, make a flag only as 0 and 1 that both count as safe.
        if not set(self._responses.tolist()) <= {0, 1} or (margin_of(self._state, tensor([[0], [1]])) < 0).any():
            return False
        return len(self._responses) == 1 or not _is_linear(x[:, self._listed], margins)

    def error(self) -> TruthValueError:
        values = " and ".join(f"{value:g}" for value in self._responses.tolist())
        return TruthValueError(
            f"{self._label} has returned only {values}, like a truth value. A response on its bound counts as safe, "
            "so this one would never fail. Return a margin that is negative on failure, such as limit - stress for "
            "stress <= limit"
        )


def _is_linear(x: Tensor, values: Tensor) -> bool:
    """As is the honest margin n - 1 at the entries 1 and 2."""
    basis = torch.cat([torch.ones_like(x[:, :1]), x / x.abs().amax(0).clamp(min=TINY)], -1)
    fitted = basis @ torch.linalg.pinv(basis) @ values
    return bool((fitted - values).abs().max() <= _OFF_PLANE * values.max())
