"""What must hold for every case. `check` runs one, and raises if it is neither right nor refused as expected."""

import math
import re
import warnings
from contextlib import contextmanager

import numpy as np

import bayes_tsm as tsm
from tests.combined.features import AXES, LOWER, TARGET, UPPER, room
from tests.combined.limits import FIRST_ORDER, MAY_BE_UNCERTAIN, MAY_NOT_CONVERGE, REFUSED, entries_for
from tests.combined.routes import Run
from tests.combined.simulator import SLACK, bounds_of, crashed, draws, main_output, models_of, response
from tests.combined.truth import highest_affordable_beta, least_beta, objective, optimum, true_betas, true_cost

SHORTFALL = 0.05  # in beta; more makes a "converged" false
EXACT = 0.01  # in beta; for a first-order index, and for the error of a sample beyond what its interval says
COST_GAP, AIMING_HIGHER = 0.02, 0.035  # the second is what the manual lets a rough model cost on top
# A 95% interval is stretched to 4.3 standard errors, which a sound one misses once in 60,000 times.
STRETCH = 2.2
WIDEST = 0.4  # in beta; a wider interval would hold whatever the estimator did
RESOLVED = 2.9  # Monte Carlo's sample expects 19 failures here, and sees none once in 100 million times
CONFIRMED = "Confirmed on the true model"


def is_first_order(case, axis):
    return any(name in FIRST_ORDER for name in case.names if name in AXES[axis])


def may_not_converge(case, axis):
    return any(pair.issubset(case.names) and pair & AXES[axis].keys() for pair in MAY_NOT_CONVERGE)


def check(case, folder):
    """Returns how the case ended, and the results of its solve."""
    run, refusals = Run(case, folder), entries_for(REFUSED, case.names)
    try:
        results, ending = run_through(run)
    except tsm.ProblemError as error:
        if not any(re.search(refusal.words, str(error)) for refusal in refusals):
            raise
    else:
        assert not refusals, f"it ran, though the table expects {refusals}"
        return ending, results
    calls = run.log.calls.total()
    assert calls <= max(refusal.calls for refusal in refusals), f"refused only after {calls} calls"
    return "refused", ()


def run_through(run):
    case, results, estimates = run.case, (), None
    if case.method:
        with step(run) as caught:
            results = run()
        for result, target in zip(results, case.goal.get("betas", [TARGET]), strict=True):
            check_result(case, result, target)
            assert result.calls == run.log.calls.total(), f"{result.calls} calls reported, but {run.log.calls} made"
        check_warned(caught, any(result.status != "converged" for result in results))
    design = results[-1].design if results else optimum(case, TARGET)
    if case.estimator:
        with step(run) as caught:
            estimates = run(design)
        check_estimates(case, design, estimates)
        check_estimates_calls(run, estimates)
        check_warned(caught, not all(estimate.converged for estimate in estimates.values()))
    if case.use:
        with step(run) as caught:
            USES[case.use](run, results[-1], estimates)
        assert not run.log.calls, f"the {case.use} called a model"
        check_warned(caught, False)
    gave_up = not all(result.converged for result in results) or (estimates and not estimates["g"].converged)
    return results, "not converged" if gave_up else "right"


@contextmanager
def step(run):
    """Counts calls from zero, and gathers the package's warnings. Any other warning is an error."""
    run.log.calls.clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", tsm.ReliabilityWarning)
        yield caught
    assert not run.log.forbidden, f"a model was called at {run.log.forbidden[0]}"


def check_warned(caught, expected):
    messages = [str(warning.message) for warning in caught]
    assert bool(messages) == expected, f"unexpected warnings: {messages}" if messages else "it gave no warning"


def check_index(name, beta, interval, true, accuracy, widest=WIDEST):
    low, high = interval or (beta, beta)
    text = f"{name!r} has beta {beta:.3f} in {low:.3f} to {high:.3f}, but the true one is {true:.3f}"
    assert math.isinf(true) or beta - true <= max(accuracy, STRETCH * (beta - low) + EXACT), f"too high: {text}"
    # A large index may be given as a bound.
    assert min(true, RESOLVED) - beta <= max(accuracy, STRETCH * (high - beta) + EXACT), f"too low: {text}"
    assert true > RESOLVED or high - low <= widest, f"too wide: {text}"


def check_result(case, result, target):
    first_order, design = is_first_order(case, "method"), result.design
    deterministic = isinstance(case.method, tsm.Deterministic)
    if result.status == "uncertain" and entries_for(MAY_BE_UNCERTAIN, case.names):
        check_design(case, result)
        for name, beta in true_betas(case, design).items():
            check_index(name, result.beta[name], result.beta_interval[name], beta, SHORTFALL, widest=math.inf)
        return
    if result.status != ("deterministic" if deterministic else "converged"):
        assert may_not_converge(case, "method"), f"it ended as {result.status!r}: {result.message}"
        assert result.status != "infeasible", f"a feasible problem was called infeasible: {result.message}"
        return
    check_design(case, result)
    true = true_betas(case, design, first_order)
    if deterministic:
        assert abs(least_beta(case, design, first_order)) < 0.3, f"the margins at the means leave beta at {true}"
    for name, beta in true.items():
        needed = result.target_beta[name] if "max_cost" in case.goal else target
        assert deterministic or beta >= needed - SHORTFALL, (
            f"unsafe: {name!r} has a true beta of {beta:.3f} at {design}"
        )
        accuracy = SHORTFALL if result.beta_basis == "surrogate" else EXACT
        check_index(name, result.beta[name], result.beta_interval[name], beta, accuracy)
    if not deterministic:
        check_optimal(case, result, target, first_order)


def check_design(case, result):
    design = result.design
    assert all(LOWER - SLACK <= design[name] <= UPPER + SLACK for name in "ab"), f"{design} is out of bounds"
    if entries := case.design.entries:
        assert np.all([np.isclose(design[name], column) for name, column in entries.items()], 0).any(), "no such entry"
    if keyword := case.constraint.keyword:
        left = room(design["a"], design["b"])
        assert (-abs(left) if keyword == "equalities" else left) >= -2 * SLACK, f"the constraint is at {left:.3g}"
    cost = true_cost(case, design)
    assert math.isclose(result.cost, cost, rel_tol=1e-6), f"the cost is {cost:.6f}, not {result.cost:.6f}"


def check_optimal(case, result, target, first_order):
    gap = COST_GAP + AIMING_HIGHER * bool(case.call.noise or case.policy.crashes)
    if limit := case.goal.get("max_cost"):
        assert result.cost <= limit * (1 + 1e-6), f"the cost of {result.cost:.4f} is over its limit"
        least, reached = highest_affordable_beta(case, limit / (1 + gap)), min(result.target_beta.values())
        assert reached >= least - SHORTFALL, f"too dear: it aims at {reached:.3f}, but {least:.3f} costs less"
        return
    best = optimum(case, target, first_order)
    found, least = (objective(case, design, first_order) for design in (result.design, best))
    assert found <= least * (1 + gap), f"too dear: {result.design} costs {found / least - 1:.1%} more than {best}"


def check_estimates(case, design, estimates):
    learns = isinstance(case.estimator, tsm.ActiveLearning | tsm.Certify)
    for name, true in true_betas(case, design, is_first_order(case, "estimator")).items():
        found = estimates[name]
        if found.converged:
            check_index(name, found.beta, found.beta_interval, true, SHORTFALL if learns else EXACT)
        else:
            # A sample or a search may find no failure of a limit state that is far from failing.
            assert true > RESOLVED or may_not_converge(case, "estimator"), f"{name!r} gave up: {found.message}"


def check_estimates_calls(run, estimates):
    """A journal may answer some of the points from the solve."""
    for name, estimate in estimates.items():
        own = [outputs for outputs in models_of(run.case) if name in {output.partition("[")[0] for output in outputs}]
        made = sum(run.log.calls[outputs] for outputs in own)
        is_right = made <= estimate.calls if run.journal.exists() else made == estimate.calls
        assert is_right, f"{estimate.calls} calls reported for {name!r}, but {made} made"


def check_emulator(run, result, estimates):
    """From the result's file, as a user has it later."""
    case, path = run.case, run.folder / "result.json"
    result.save(path)
    loaded = tsm.Result.load(path)
    assert loaded == result, "the result's file gives another result"
    emulated = tsm.emulator(run.problem, loaded)
    true, is_trusted = true_betas(case, result.design), result.status == "converged"
    for name, found in emulated.assess(result.design).items():
        widest = WIDEST if is_trusted else math.inf
        check_index(f"emulated {name}", found.beta, found.beta_interval, true[name], SHORTFALL, widest)
    if not is_trusted:
        return

    x = draws(case, result.design, np.random.default_rng(case.seed), 4000)
    inputs = {name: x[name] for names in models_of(case).values() for name in names}
    predicted = emulated.predict(inputs)[main_output(case)].value
    returned, bounds = response(case, main_output(case), x), bounds_of(case)
    sides = sum(np.isfinite(bound).any() for bound in bounds.values() if bound is not None)
    is_margin = returned.ndim > 1 and (sides == 2 or case.response.bounded)
    said, truly = fails(predicted, **{} if is_margin else bounds), fails(returned, **bounds)
    ran = ~crashed(case, [main_output(case)], x)
    wrong, failures = (said != truly)[ran].sum(), truly[ran].sum()
    # A contour that is 0.05 off moves an eighth of the failures. The prediction has no noise, which moves more.
    allowed = 5 + failures * (0.3 + 2 * case.call.noise)
    assert wrong <= allowed, f"the emulator puts {wrong} points on the wrong side, where {failures} fail"


def fails(values, lower=None, upper=None):
    lower = 0 if lower is None and upper is None else lower
    outside = (values < (-np.inf if lower is None else lower)) | (values > (np.inf if upper is None else upper))
    return outside.reshape(len(values), -1).any(-1)


def check_report(run, result, estimates):
    path = run.folder / "report.html"
    tsm.report.write_report(run.problem, result, path, estimates)
    check_page(run.case, result, estimates, path.read_text())


def check_page(case, result, estimates, page):
    assert "could not be drawn" not in page, re.search("[^>]*could not be drawn[^<]*", page)[0]
    passed = CONFIRMED in page or "Converged, not verified" in page
    assert estimates or CONFIRMED not in page, "confirmed without a check"
    stated_met = result.status == "converged" and min(result.target_beta.values()) >= TARGET
    if passed:
        true = least_beta(case, result.design, is_first_order(case, "estimator" if estimates else "method"))
        # The report's own rule lets the interval of a check reach this far.
        assert true >= TARGET - 3 * SHORTFALL, f"the report passes a design whose true beta is {true:.3f}"
    elif stated_met:
        assert estimates, "the report does not pass a converged design"
        needed = {name: max(target, result.beta[name]) for name, target in result.target_beta.items()}
        needed = needed if "failure_cost" in case.goal else result.target_beta
        assert not all(confirms(estimates[name], needed[name]) for name in needed), "the report ignores its check"


def confirms(estimate, target):
    low = (estimate.beta_interval or [estimate.beta])[0]
    return estimate.converged and estimate.beta >= target - SHORTFALL and low >= target - 3 * SHORTFALL


USES = {"emulator": check_emulator, "report": check_report}
