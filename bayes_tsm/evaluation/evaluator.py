"""Running batches of points: in this process or on an executor, under each model's failure policy, journalled."""

from __future__ import annotations

import contextlib
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from bayes_tsm.errors import ModelError, ProblemError
from bayes_tsm.evaluation.blocks import Block, Outputs, blocks_of, by_call
from bayes_tsm.evaluation.bound_model import MAX_ENTRIES, BoundModel
from bayes_tsm.evaluation.call_log import CallLog
from bayes_tsm.evaluation.errand import Errand, Outcome
from bayes_tsm.evaluation.flags import OnBound
from bayes_tsm.evaluation.journal import Journal
from bayes_tsm.evaluation.model_calls import Call
from bayes_tsm.evaluation.seeds import Seeds, SeedStream
from bayes_tsm.evaluation.workers import Workers
from bayes_tsm.models.model import tolerates_failure
from bayes_tsm.numerics import Array

_MOST_TASKS = 256  # for one batch of a vectorized model on an executor
_MOST_UNREAD = 2_000_000  # numbers of one batch that are journalled though the problem does not read them: 40 MB


class AwaitingResults(Exception):
    """Raised in place of running the points that the journal lacks, where the user runs them by hand."""

    def __init__(self, calls: list[tuple[BoundModel, Call]]) -> None:
        self.calls = calls


@dataclass(frozen=True)
class _Task:
    bound: BoundModel
    rows: NDArray[np.intp]  # of the request
    calls: int = 1  # for each of its points, this one included
    failures: int = 0


class Evaluator:
    """Every true call goes through `evaluate` or `again`, which counts it in `calls`, and in `failures` if it failed.

    `seed` is the study's, from which the seeds of models with a `seed_input` derive. Models run in the gradient
    mode in which the evaluator is made, so make it before entering `torch.no_grad`.
    """

    def __init__(
        self,
        executor: Executor | None = None,
        journal: Journal | None = None,
        on_calls: Callable[[int], object] = lambda count: None,
        by_hand: bool = False,
        *,
        seed: int = 0,
    ) -> None:
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise ProblemError(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}")
        self.journal, self._on_calls, self.by_hand = journal, on_calls, by_hand
        self._grad = torch.is_grad_enabled()
        self._workers = None if executor is None else Workers[_Task](executor, self._grad, journal is not None)
        self.calls: Counter[BoundModel] = Counter()
        self.failures: Counter[BoundModel] = Counter()
        self._tried: set[BoundModel] = set()
        self._stream = SeedStream(seed)
        self.logs: dict[BoundModel, CallLog] = {}
        """The calls of a model that is given a log here are added to it."""
        self.on_bound = OnBound()

    def evaluate(self, requests: Mapping[BoundModel, Array]) -> dict[BoundModel, Array]:
        """The responses at each model's points, in their order. A failed point that is tolerated is a row of NaN."""
        keys = {bound: self.journal.next_calls(bound, x) for bound, x in requests.items() if self.journal}
        found = self._run(requests, keys)
        for bound in requests.keys() & self.logs.keys():
            self.logs[bound].add(requests[bound], found[bound])
        return {bound: bound.returned.rows(len(x), found[bound]) for bound, x in requests.items()}

    def again(self, bound: BoundModel, calls: Sequence[Call]) -> list[Outputs | None]:
        """Like `evaluate`, for calls that repeat some in the journal. It gives their outputs, or None if one failed."""
        points = np.array([call.point for call in calls])
        return by_call(len(calls), self._run({bound: points}, {bound: list(calls)})[bound])

    def _run(
        self, requests: Mapping[BoundModel, Array], keys: Mapping[BoundModel, list[Call]]
    ) -> dict[BoundModel, list[Block]]:
        """The good calls."""
        self._requests, self._keys = requests, keys
        self._found: dict[BoundModel, list[Block]] = {bound: [] for bound in requests}
        self._seeds = {bound: self._draw(bound) for bound in requests if bound.model.seed_input is not None}
        missing = {bound: rows for bound in requests if len(rows := self._replay(bound))}
        if missing and self.by_hand:
            raise AwaitingResults([(bound, self._keys[bound][row]) for bound, rows in missing.items() for row in rows])
        tasks = self._tasks(missing)
        if self._workers is None:
            self._run_here(tasks)
        else:
            self._run_on(self._workers, tasks)
        return self._found

    def _draw(self, bound: BoundModel) -> Seeds:
        """Before any call starts, so that neither the executor nor a retry has a say in them."""
        if self.journal is None:
            return self._stream.draw(len(self._requests[bound]))
        return self.journal.seeds(bound, self._keys[bound], self._stream)

    def _seeds_of(self, task: _Task) -> Seeds | None:
        return self._seeds[task.bound][task.rows] if task.bound in self._seeds else None

    def _replay(self, bound: BoundModel) -> NDArray[np.intp]:
        """Fill in what the journal holds; returns the other rows."""
        points = self._requests[bound]
        if self.journal is None:
            return np.arange(len(points))
        entries = list(self.journal.look_up(bound, self._keys[bound]))
        for entry in filter(None, entries):
            self._count(bound, entry.calls, entry.failures)
        self._found[bound] += blocks_of([None if entry is None else entry.outputs for entry in entries])
        return np.array([row for row, entry in enumerate(entries) if entry is None], dtype=np.intp)

    def _tasks(self, missing: dict[BoundModel, NDArray[np.intp]]) -> deque[_Task]:
        tasks: deque[_Task] = deque()
        for bound, rows in missing.items():
            if self._workers is None and bound not in self._tried:
                # One point of each model goes first, so that a wrongly declared one costs a single call.
                tasks.appendleft(_Task(bound, rows[:1]))
                rows = rows[1:]
            self._tried.add(bound)
            most = 1 if self._workers is None else _MOST_TASKS
            pieces = min(len(rows), most) if bound.model.vectorized else len(rows)
            tasks.extend(_Task(bound, part) for part in (np.array_split(rows, pieces) if pieces else ()))
        return tasks

    def _call(self, task: _Task) -> Callable[[], Any]:
        return task.bound.call(self._requests[task.bound][task.rows], self._seeds_of(task))

    def _run_here(self, tasks: deque[_Task]) -> None:
        while tasks:
            task = tasks.popleft()
            tasks.extendleft(self._settle(task, Errand(self._call(task), self._grad)()))

    def _run_on(self, workers: Workers[_Task], tasks: deque[_Task]) -> None:
        try:
            while tasks or len(workers):
                while tasks and len(workers) < 4 * _MOST_TASKS:
                    task = tasks.popleft()
                    workers.start(task, self._call(task))
                workers.settle_next(lambda task, outcome: tasks.extend(self._settle(task, outcome)))
        except (Exception, KeyboardInterrupt):
            workers.wind_down(self._salvage)
            raise

    def _salvage(self, task: _Task, outcome: Outcome) -> None:
        """Journal the good responses only: whatever stopped the run may also have caused a failure."""
        if outcome.error is None:
            with contextlib.suppress(ModelError):
                blocks = task.bound.responses(outcome.returned, self._requests[task.bound][task.rows])
                self._record(task, outcome, blocks, _is_good(task, blocks))

    def _settle(self, task: _Task, outcome: Outcome) -> list[_Task]:
        """Take in one finished task; returns the tasks that follow from it."""
        bound, points = task.bound, self._requests[task.bound][task.rows]
        self._count(bound, len(points), 0)
        error: ModelError | None = None
        blocks: list[Block] = []
        if (cause := outcome.error) is None:
            blocks = bound.responses(outcome.returned, points)
        elif isinstance(cause, KeyboardInterrupt):
            raise cause
        else:
            error = bound.fault(cause, points) if outcome.fault else bound.error(cause, points, self._seeds_of(task))
            error.__cause__ = cause
        if isinstance(error, ProblemError):  # it says nothing about the point, so no policy applies
            raise error
        if error is not None and len(points) > 1 and bound.model.on_failure != "stop":
            return [_Task(bound, half, task.calls + 1, task.failures) for half in np.array_split(task.rows, 2)]

        good = _is_good(task, blocks)
        self.failures[bound] += int((~good).sum())
        settled = good | tolerates_failure(bound.model)
        if self.journal is not None:
            self._record(task, outcome, blocks, settled)
        for block in (block.where(good[block.rows]) for block in blocks if good[block.rows].any()):
            bound.returned.check_bounds(block.shapes)  # after the call is journalled, since the bounds may be at fault
            self._found[bound].append(Block(task.rows[block.rows], block.outputs))
        if settled.all():
            return []
        if bound.model.on_failure == "retry" and task.failures < bound.model.retries:
            return [_Task(bound, task.rows[~good], task.calls + 1, task.failures + 1)]
        raise error or bound.not_finite(blocks, points, self._seeds_of(task))

    def _record(self, task: _Task, outcome: Outcome, blocks: list[Block], chosen: NDArray[np.bool_]) -> None:
        assert self.journal is not None
        bound, points = task.bound, self._requests[task.bound]
        outputs: list[Outputs | None] = [None] * len(task.rows)
        if blocks:
            most = min(MAX_ENTRIES, _MOST_UNREAD // len(points))
            outputs = bound.all_outputs(outcome.returned, blocks, points[task.rows], most)
        calls = [self._keys[bound][row] for row in task.rows[chosen]]
        self.journal.record(bound, calls, [outputs[row] for row in np.flatnonzero(chosen)], task.calls, task.failures)

    def _count(self, bound: BoundModel, calls: int, failures: int) -> None:
        self.calls[bound] += calls
        self.failures[bound] += failures
        self._on_calls(calls)


def _is_good(task: _Task, blocks: list[Block]) -> NDArray[np.bool_]:
    good = np.zeros(len(task.rows), dtype=bool)
    for block in blocks:
        good[block.rows] = task.bound.returned.is_good(block)
    return good
