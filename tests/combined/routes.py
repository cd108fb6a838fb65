"""The ways to run a case. Each solves it, or with a `design` assesses that, and checks what the route promises."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

import bayes_tsm as tsm
from tests.combined.features import Case
from tests.combined.simulator import Log, crashed, draws, models_of, problem_of, responses, simulate
from tests.combined.truth import allowed_designs

EARLIER_RUNS = 12


class Run:
    """One case with its problem, the log of its models, and the path of a journal that solve and assess share."""

    def __init__(self, case, folder):
        self.case, self.log, self.folder, self.journal = case, Log(), folder, folder / "journal.jsonl"
        self.problem = problem_of(case, self.log)

    def __call__(self, design=None):
        """The results of the solve, as a tuple; or the estimates at `design`."""
        return ROUTES[self.case.route](self, design)


def plain(run, design, **keywords):
    case = run.case
    if design is not None:
        return tsm.assess(run.problem, design, case.estimator, seed=case.seed, **keywords)
    if "betas" in case.goal:
        return tsm.front(run.problem, case.goal["betas"], case.method, seed=case.seed, **keywords)
    return (tsm.solve(run.problem, case.method, seed=case.seed, **case.goal, **keywords),)


def journal(run, design):
    first, calls = plain(run, design, journal=run.journal), run.log.calls.total()
    resumed = plain(run, design, journal=run.journal)
    assert run.log.calls.total() == calls, f"resuming made {run.log.calls.total() - calls} calls"
    # NaN equals nothing, but prints alike.
    assert resumed == first or repr(resumed) == repr(first), f"resuming gave\n{resumed}\nin place of\n{first}"
    return first


def study(run, design):
    if design is not None:
        return plain(run, design, journal=run.journal)
    case, models = run.case, list(models_of(run.case))
    by_hand = tsm.Study(run.problem, case.method, journal=run.journal, seed=case.seed, **case.goal)
    while requests := by_hand.ask():
        for request in requests:
            outputs = next(own for own in models if case.named or column_of(case, own[0]) in request.outputs)
            by_hand.tell(request.number, told(run, outputs, request.inputs))
    return by_hand.front() if "betas" in case.goal else (by_hand.result(),)


def column_of(case, output):
    """The name under which the package knows a response."""
    return output if case.named else {"cost": "the cost", "room": "constraint 'room'"}.get(output, output)


def told(run, outputs, inputs):
    if not run.case.call.vectorized:
        try:
            return simulate(run.case, run.log, outputs, **inputs)
        except RuntimeError:
            return None
    found = simulate(run.case, run.log, outputs, **{name: np.asarray(value)[None] for name, value in inputs.items()})
    return {name: value[0] for name, value in found.items()} if run.case.named else found[0]


def executor(run, design):
    with ThreadPoolExecutor(2) as pool:
        return plain(run, design, executor=pool)


def earlier_runs(run, design):
    found = plain(run, design, earlier_runs=table_of(run.case, design))
    assert design is not None or found[0].reused_calls > 0, "no earlier run was used"
    return found


def table_of(case, design):
    """Runs at `design`; or at designs from a study that did not have this one's constraint."""
    generator = np.random.default_rng(case.seed)
    if design is None:
        designs = allowed_designs(Case(*case.names, "no constraint"))
        rows = generator.integers(len(designs["b"]), size=EARLIER_RUNS)
        design = {name: column[rows] for name, column in designs.items()}
    x, table = draws(case, design, generator, EARLIER_RUNS), {}
    points = [{name: column[[row]] for name, column in x.items()} for row in range(EARLIER_RUNS)]
    for outputs, inputs in models_of(case).items():
        runs = [responses(case, outputs, point, crashed(case, outputs, point)) for point in points]
        table |= {name: list(x[name]) for name in inputs}
        table |= {column_of(case, name): [run[name][0] for run in runs] for name in outputs}
    return table


ROUTES = {"plain": plain, "journal": journal, "Study": study, "executor": executor, "earlier_runs": earlier_runs}
