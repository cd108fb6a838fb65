"""Telling a resumed study from a new one on the same journal."""

from __future__ import annotations

import hashlib
import re

import numpy as np

from bayes_tsm.methods.run import Method, Run


def fingerprint(run: Run, method: Method) -> str:
    """A hash of all that steers the run. Functions enter by their values at fixed points, to nine digits."""
    numbers = [run.design.formulas(run.design.starts(4, 0)).numpy(), run.targets.numpy()]
    for model in run.margins.models:
        numbers.append(model.points(model.space.scattered_inputs(4, 2.0, 0)))
        numbers.append(model.margins(np.arange(3.0)[:, None].repeat(len(model.port.outputs), 1)).numpy())
        numbers += run.earlier.from_table.get(model, ())
    parts = [
        re.sub(r" at 0x[0-9a-f]+", "", repr(method)),
        run.seed(),
        [event.tree for event in run.events],
        [model.port.model.on_failure if model.port.model._tolerates_failure else "" for model in run.margins.models],
        [f"{value:.9g}" for array in numbers for value in array.flat],
    ]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
