"""A result's indices beside those of an independent analysis, and the one verdict that follows from both."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from bayes_tsm.emulation import emulator
from bayes_tsm.errors import ProblemError, suggestion
from bayes_tsm.estimators.certify import ASSUMPTION, Certify
from bayes_tsm.estimators.estimate import Estimate
from bayes_tsm.problem.problem import Problem
from bayes_tsm.report.belonging import Standing, changes_since
from bayes_tsm.report.targets import has_own_targets, lowered_targets, relied_on
from bayes_tsm.results.result import Result
from bayes_tsm.text import interval_text, some_of

CONFIRMED, BELOW, UNKNOWN = "meets target", "BELOW TARGET", "not confirmed"
MET_LOWERED = "meets lowered target"
ONLY_AS_SOLVED = "Below the stated targets"  # the verdict on a design that does meet its lowered ones
SHORTFALL = 0.05  # in beta; about the error of a good check
_REACH = 3 * SHORTFALL  # in beta; how far below its target an interval may reach
_WHOLE = 0.9995  # of a field's variance; the rest would print as nothing
# The intervals of these hold at any number of calls. Those of other estimators are untested until they have converged.
_HOLD_UNCONVERGED = ("Certify", "MonteCarlo", "SubsetSimulation")
RULE = (
    f"A limit state meets its target if its verified beta is at most {SHORTFALL:g} below it, and its 95% interval, "
    f"where the method gives one, reaches at most {_REACH:.2g} below it."
)
_BASES = {
    "first-order": "Its indices are first-order, and can be far off where a limit state is curved.",
    "surrogate": "Its indices come from a surrogate.",
}


@dataclass(frozen=True)
class Check:
    """An analysis on the true model. `unfinished` says why it has no estimates."""

    method: str
    estimates: Mapping[str, Estimate] = field(default_factory=dict)
    unfinished: str = ""


@dataclass(frozen=True)
class Judgement:
    """The terminal and the report both show this."""

    passed: bool
    title: str
    reasons: tuple[str, ...]


def check_of(result: Result, estimates: Mapping[str, Estimate], problem: Problem | None = None) -> Check:
    """From what `assess` returned. Estimates of other models than the problem's, or else the result's, are left out."""
    if not isinstance(estimates, Mapping) or not all(isinstance(item, Estimate) for item in estimates.values()):
        raise ProblemError("verification must be what assess returns: an Estimate for each limit state, by name")
    for name, estimate in estimates.items():
        if name not in result.beta:
            raise ProblemError(f"verification: {name!r} is no limit state; {suggestion(name, result.beta)}")
        if estimate.method.startswith(emulator.METHOD):
            raise ProblemError(f"verification: {name!r} comes from the result's own surrogates, which is no check")
        if estimate.design not in (None, result.design):
            raise ProblemError(f"verification: {name!r} was assessed at {estimate.design}, not at the result's design")
    method = "; ".join(dict.fromkeys(e.method or "not recorded" for e in estimates.values()))
    if changes := changes_since(estimates, result, problem):
        return Check(method, unfinished=f"was not made on this problem: {some_of(changes)}")
    return Check(method, estimates)


def verdict(estimate: Estimate, target: float) -> str:
    """An interval that straddles the target confirms it only if it is narrow, or it would confirm anything."""
    low, high = estimate.beta_interval or (estimate.beta, estimate.beta)
    is_untested = bool(estimate.method) and not estimate.method.startswith(_HOLD_UNCONVERGED)
    if not estimate.converged and (estimate.beta_interval is None or is_untested):
        return UNKNOWN
    if high < target - SHORTFALL:
        return BELOW
    return CONFIRMED if estimate.beta >= target - SHORTFALL and low >= target - _REACH else UNKNOWN


def agree(first: Estimate, second: Estimate) -> bool:
    """Both have converged, and their intervals come as near to each other as a good check does to the truth."""
    lows, highs = zip(*(e.beta_interval or (e.beta, e.beta) for e in (first, second)), strict=True)
    return first.converged and second.converged and max(lows) <= min(highs) + SHORTFALL


def verdicts(result: Result, estimates: Mapping[str, Estimate]) -> dict[str, str]:
    """Against the targets that were solved for."""
    words, lowered = {n: verdict(e, result.target_beta[n]) for n, e in estimates.items()}, lowered_targets(result)
    return {name: MET_LOWERED if word == CONFIRMED and name in lowered else word for name, word in words.items()}


def judge(result: Result, standing: Standing, check: Check | None) -> Judgement:
    """A design that was sized for less than its problem states never passes, however well it meets that."""
    own = judge_as_solved(result, standing, check)
    if not (lowered := lowered_targets(result)):
        return own
    changes = [f"{name} {result.target_beta[name]:.3f} in place of {beta:.3f}" for name, beta in lowered.items()]
    note = f"The design was sized for lower targets than the problem states: {some_of(changes)}."
    return Judgement(False, ONLY_AS_SOLVED if own.passed else own.title, (note, *own.reasons))


def judge_as_solved(result: Result, standing: Standing, check: Check | None) -> Judgement:
    """The check decides for the limit states that it covers. The method's own word counts only for the others."""
    estimates, needed = check.estimates if check else {}, relied_on(result)
    found = verdicts(result, estimates)
    unchecked = [name for name in result.beta if name not in found]
    below, unknown = ([name for name, word in found.items() if word == kind] for kind in (BELOW, UNKNOWN))
    against = [f"The design breaks {some_of(standing.breaches)}."] if standing.breaches else []
    against += [f"The check on the true model finds {some_of(below)} below target."] if below else []
    is_unsafe = bool(against) or (result.status in ("deterministic", "infeasible") and bool(unchecked))
    against += [f"The check on the true model does not confirm {some_of(unknown)}."] if unknown else []
    if unmet := [n for n, e in estimates.items() if n not in below + unknown and verdict(e, needed[n]) != CONFIRMED]:
        against.append(f"The check does not bear out the beta of {some_of(unmet)}, on which the cost of failure rests.")
    against += [f"No check covers {some_of(standing.unproved)}, which a model gives."] if standing.unproved else []
    against += [f"The check on the true model {check.unfinished}."] if check and check.unfinished else []
    if not result.converged or (unchecked and result.status != "converged"):
        against.append(f"{result.method} ended with the status {result.status!r}. {result.message}")
    if against or (unchecked and standing.doubts):
        title = "Not safe" if is_unsafe else "Not confirmed"
        return Judgement(False, title, (*against, *standing.doubts))
    met = "every target met"
    if has_own_targets(result):
        kind = "targets that it was sized for" if result.expected_failure_cost is None else "floors"
        met = f"that the design meets the {kind} ({some_of([f'{n} {b:.3f}' for n, b in result.target_beta.items()])})"
    if check and not unchecked:
        alone = ["The verdict rests on the check alone.", *standing.doubts] if standing.doubts else []
        return Judgement(True, "Confirmed on the true model", (*_confirmation(check, met), *alone))
    scope = f"No independent check covers {some_of(unchecked)}." if found else "No independent check was made."
    reasons = (f"{result.method} finds {met}.", _BASES.get(result.beta_basis, ""), scope, *_left_out(result))
    return Judgement(True, "Converged, not verified", tuple(filter(None, reasons)))


def _left_out(result: Result) -> list[str]:
    shares = [f"{1 - kept:.1%} of that of {name}" for name, kept in result.variance_kept.items() if kept < _WHOLE]
    if not shares:
        return []
    if result.origin and result.origin.counts_dropped_terms:
        return [f"True calls have tested the variance that a field's terms leave out: {some_of(shares)}."]
    return [f"No index counts the variance that a field's terms leave out: {some_of(shares)}."]


def _confirmation(check: Check, met: str) -> list[str]:
    name, bracket, _ = check.method.partition("(")
    words = [f"The check{f' by {name}' if bracket else ''} finds {met}."]
    if any(estimate.beta_interval is None for estimate in check.estimates.values()):
        words.append("It approximates the limit states around one point each, and has no interval.")
    if check.method.startswith(Certify.__name__):
        words.append(ASSUMPTION)
    return words


def verification_rows(result: Result, estimates: Mapping[str, Estimate]) -> list[Sequence[str]]:
    rows: list[Sequence[str]] = [("limit state", "target", "reported", "verified", "95% interval", "calls", "verdict")]
    for (name, estimate), word in zip(estimates.items(), verdicts(result, estimates).values(), strict=True):
        target = result.target_beta[name]
        betas = ["none" if math.isnan(beta) else f"{beta:.3f}" for beta in (target, result.beta[name], estimate.beta)]
        rows.append((name, *betas, interval_text(estimate.beta_interval), f"{estimate.calls:,}", word))
    return rows


def verification_notes(estimates: Mapping[str, Estimate]) -> list[str]:
    names: dict[str, list[str]] = {}
    for name, estimate in estimates.items():
        for note in filter(
            None, [estimate.message, f"{estimate.failed_calls:,} calls failed" * bool(estimate.failed_calls)]
        ):
            names.setdefault(note, []).append(name)
    return [f"{', '.join(concerned)}: {note}." for note, concerned in names.items()]
