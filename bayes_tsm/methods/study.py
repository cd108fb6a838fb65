"""Ask and tell, for simulations that are run by hand or through a queue."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from bayes_tsm.checks import PathLike, whole
from bayes_tsm.errors import ProblemError, ReliabilityWarning
from bayes_tsm.evaluation.blocks import Outputs
from bayes_tsm.evaluation.bound_model import MAX_ENTRIES, BoundModel
from bayes_tsm.evaluation.earlier import RunsSource
from bayes_tsm.evaluation.evaluator import AwaitingResults, Evaluator
from bayes_tsm.evaluation.identity import Identity
from bayes_tsm.evaluation.journal import Journal
from bayes_tsm.evaluation.journal_lines import SAME, WITHIN_NOISE, Comparison
from bayes_tsm.evaluation.locked_file import LockedFile
from bayes_tsm.evaluation.margin_evaluator import MarginEvaluator
from bayes_tsm.evaluation.margins import ProblemMargins
from bayes_tsm.evaluation.model_calls import Call
from bayes_tsm.frozen import FrozenDict
from bayes_tsm.learning.loop import Checkpoint, StaleCheckpoint, drive
from bayes_tsm.methods.adaptive.front import FrontLoop, FrontState
from bayes_tsm.methods.adaptive.method import AdaptiveTSM
from bayes_tsm.methods.context import SolveContext
from bayes_tsm.methods.method import Method, has_surrogate, solve_by
from bayes_tsm.methods.setup import Setup
from bayes_tsm.methods.solve import warned
from bayes_tsm.models.digests import Digests, accepted, changed
from bayes_tsm.models.model import Model
from bayes_tsm.problem.problem import Problem
from bayes_tsm.results.result import Result


@dataclass(frozen=True, kw_only=True)
class Request:
    """One simulation to run. `outputs` names what is wanted of it, and so tells the models apart.

    `inputs` includes the integer seed of a model that has a `seed_input`. A field is an array.
    """

    number: int
    inputs: Mapping[str, Any]
    outputs: tuple[str, ...]


@dataclass
class _Cache:
    """Where the last ask stopped. It is checked against the journal before each use, and is never stored."""

    setup: Setup | None = None
    # One for each start of the run, which starts again when a random field gets more terms.
    checkpoints: dict[ProblemMargins, Checkpoint[FrontState, tuple[Result, ...]]] = field(default_factory=dict)

    asked_with: dict[Model, Digests] = field(default_factory=dict)
    moving: dict[Model, set[str]] = field(default_factory=dict)  # the digests that have moved in every round so far
    witnessed: dict[Model, int] = field(default_factory=dict)  # the revision that this object has begun or tested

    def note_ask(self, journal: Journal) -> None:
        for bound, calls in journal.calls.items():
            self.asked_with[bound.model] = journal.identities[bound.model].before
            if calls.entries:  # from now on, a change of the model could hide among the digests that move
                self.moving.setdefault(bound.model, set())

    def is_in_doubt(self, journal: Journal, bound: BoundModel) -> bool:
        """As a study ends: whether its calls may be of another function than today's, which cannot be read."""
        calls = journal.calls[bound]
        if not journal.identities[bound.model].is_unreadable:
            return False
        found = [past for past in calls.stored.comparisons if past.revision == calls.revision]
        # Noise makes a study begin anew after each test, so it may end once without a further one. The journal is told.
        if any(past.outcome == WITHIN_NOISE for past in found) and all(past.tested for past in found):
            journal.note_comparison(bound, Comparison(calls.revision, (), bound.outputs, SAME))
            self.witnessed[bound.model] = calls.revision
        return self.witnessed.get(bound.model) != calls.revision

    def identity_at_tell(self, bound: BoundModel) -> Identity:
        """A function that counts or caches its calls moves the same digests whenever the user runs it."""
        now, model = Identity(bound, in_study=True), bound.model
        if model not in self.asked_with:
            return now
        then = self.asked_with[model]
        moved = set(changed(accepted(then, then), now.before))
        self.moving[model] = moved & self.moving.get(model, moved)
        return Identity(bound, in_study=True, before=then) if moved == self.moving[model] else now

    def __reduce__(self) -> tuple[Any, ...]:
        return _Cache, ()


@dataclass(frozen=True)
class Study:
    """`solve`, stopping wherever it would call a model. All state is in `journal`, so any process can go on.

        while requests := study.ask():
            for request in requests:
                study.tell(request.number, simulate(**request.inputs))
        print(study.result())

    With `AdaptiveTSM`, one `Study` object goes on from where it was. A new object, another method or a corrected
    response replays the journal from the start, which takes up to as long as a `solve` with a free model.

    `failure_cost` and `max_cost` are those of `solve`. With `betas` it is a `front`, and ends in `front()`.
    """

    problem: Problem
    method: Method = field(default_factory=AdaptiveTSM)
    _: KW_ONLY
    journal: PathLike
    seed: int = 0
    earlier_runs: RunsSource | None = None
    failure_cost: float | Mapping[str, float] | None = None
    max_cost: float | None = None
    betas: Sequence[float] | None = None
    _cache: _Cache = field(default_factory=_Cache, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.journal is None:
            raise ProblemError("a Study needs a journal to keep its state in")

    @contextmanager
    def _held(self) -> Iterator[tuple[Setup, LockedFile]]:
        """The journal's lock also guards the cache."""
        goal = {"failure_cost": self.failure_cost, "max_cost": self.max_cost, "betas": self.betas}
        with torch.no_grad():
            setup = Setup.checked(self.problem, self.method, self.seed, self.earlier_runs, goal)
            with LockedFile(self.journal) as file:
                # The cost and the table of earlier runs are not ours, and may have changed since the last ask.
                if self._cache.setup is None or self._cache.setup.fingerprint != setup.fingerprint:
                    self._cache.setup, self._cache.checkpoints = setup, {}
                # A result is of the models as they are now, whatever they were at the first ask.
                self._cache.setup.context.models_before.update(setup.context.models_before)
                yield self._cache.setup, file

    def _advance(self, may_ask: bool = True) -> tuple[Result, ...] | list[Request]:
        with self._held() as (setup, file):
            state, journal = self._attempt(setup, file, ())
            if isinstance(state, list):
                return state
            doubted = [bound for bound in journal.calls if self._cache.is_in_doubt(journal, bound)]
            if doubted and may_ask:
                return self._attempt(setup, file, doubted)[0]
            for bound in doubted:
                warnings.warn(
                    f"The model of {bound.label} cannot be read, so nothing shows that the journal's calls are of it "
                    "as it is today. Call ask() first, which hands out a few of them again.",
                    ReliabilityWarning,
                    stacklevel=4,
                )
            return state

    def _attempt(
        self, setup: Setup, file: LockedFile, doubted: Sequence[BoundModel]
    ) -> tuple[tuple[Result, ...] | list[Request], Journal]:
        """The `doubted` models begin a new revision, so that their calls are put to the test."""
        identities = {b.model: Identity(b, in_study=True) for b in setup.context.margins.bound_models}
        for bound in doubted:
            identities[bound.model].goes_on = False
        journal = setup.journal_in(file, identities)
        self._cache.note_ask(journal)
        for bound, calls in journal.calls.items():
            is_new = calls.revision not in calls.stored.digests
            if is_new or calls.untested(trusts_other_studies=has_surrogate(self.method)):
                self._cache.witnessed[bound.model] = calls.revision
        try:
            return self._replay(setup, journal), journal
        except StaleCheckpoint:
            self._cache.checkpoints.clear()
            journal.read()
            return self._replay(setup, journal), journal

    def _replay(self, setup: Setup, journal: Journal) -> tuple[Result, ...] | list[Request]:
        calls, repeats = (Evaluator(journal=journal, by_hand=True, seed=setup.context.root_seed) for _ in range(2))
        evaluator = MarginEvaluator(setup.context.margins, calls, setup.table)

        def resumed(context: SolveContext, own: MarginEvaluator) -> tuple[Result, ...]:
            assert isinstance(self.method, AdaptiveTSM)
            checkpoints = self._cache.checkpoints
            keep = partial(checkpoints.__setitem__, own.margins)
            return drive(FrontLoop(context, self.method), own, checkpoints.get(own.margins), keep)[0]

        try:
            setup.compare_revisions(journal, repeats)
            is_adaptive = isinstance(self.method, AdaptiveTSM)
            results = solve_by(self.method, setup.context, evaluator, resumed if is_adaptive else None)
            return setup.concluded(results, calls)
        except AwaitingResults as awaiting:
            return [
                Request(
                    number=journal.number(model, call),
                    inputs=FrozenDict(journal.inputs(model, call)),
                    outputs=model.outputs,
                )
                for model, call in awaiting.calls
            ]

    def ask(self) -> list[Request]:
        """The simulations that are needed next and have not been told; none once the study has ended."""
        state = self._advance()
        return state if isinstance(state, list) else []

    def tell(self, number: int, response: Any) -> None:
        """What simulation `number` gave: a number or an array, a dict of them by output, or None if it failed.

        Telling a number again corrects it. A failed simulation is asked for again, unless its model's `on_failure`
        is "skip" or "fail". The journal also keeps the outputs of a dict that no limit state reads yet.
        """
        with self._held() as (setup, file):
            identities = {b.model: self._cache.identity_at_tell(b) for b in setup.context.margins.bound_models}
            journal = setup.journal_in(file, identities)
            bound, call = journal.request(number := whole("number", number, 1))
            journal.answer(number, None if response is None else _told(response, bound, call, journal))

    def _ended(self) -> tuple[Result, ...]:
        if isinstance(state := self._advance(may_ask=False), list):
            raise ProblemError(f"the study has not ended: requests {[request.number for request in state]} are open")
        return state

    def result(self) -> Result:
        if self.betas is not None:
            raise ProblemError("a study with betas has a result for each; use front()")
        return warned(self._ended())[0]

    def front(self) -> tuple[Result, ...]:
        """A result for each of `betas`."""
        if self.betas is None:
            raise ProblemError("a study without betas has one result; use result()")
        return warned(self._ended())


def _told(response: Any, bound: BoundModel, call: Call, journal: Journal) -> Outputs | None:
    """Checked like what a model returns, and against the other calls. The one that it corrects has no say."""
    others = (entry.outputs for other, entry in journal.calls[bound].entries.items() if other != call)
    if call.twin is None and (outputs := next(filter(None, others), None)):
        bound.returned.check_axes({name: np.shape(value) for name, value in outputs.items()})
    by_name = bound.named or (isinstance(response, Mapping) and bound.outputs[0] in response)
    by_hand = replace(bound, model=Model(None, inputs=bound.inputs, vectorized=False), named=by_name)
    points = np.array([call.point])
    (block,) = by_hand.responses(response, points)
    if bound.returned.is_good(block).all():
        bound.returned.check_bounds(block.shapes)
    return by_hand.all_outputs(response, [block], points, MAX_ENTRIES)[0]
