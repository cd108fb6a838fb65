"""What a response may be. In each problem the largest usage is load / area, so the best area is 13."""

import json
import math
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import bayes_tsm as tsm
from bayes_tsm.evaluation.array_columns import parsed
from bayes_tsm.evaluation.blocks import blocks_of
from bayes_tsm.evaluation.earlier import read_runs
from bayes_tsm.evaluation.margins import ProblemMargins
from bayes_tsm.problem.problem import compiled

LOADS = {"area": tsm.Design(5, 30), "load": tsm.Normal(mean=10, std=1)}
QUICK = tsm.AdaptiveTSM(tolerance=0.1, batch_size=2)
BY_NODE_AND_STEP = np.array([[0.1, 0.5, 0.2], [0.4, 2.0, 1.0]])
INF = math.inf


def bar(function, vectorized=False, **bounds):
    model = tsm.Model(function, vectorized=vectorized, inputs=["area", "load"])
    return tsm.Problem(LOADS, lambda area: area, {"g": tsm.LimitState(model, beta=3, **bounds or {"upper": 1})})


def beta(problem, **options):
    """Exactly 1, at an area of 11."""
    return tsm.assess(problem, {"area": 11}, tsm.MonteCarlo(120), **options)["g"].beta


@pytest.fixture(scope="module")
def plain():
    found = beta(bar(lambda area, load: load / area))
    assert found == pytest.approx(1, abs=0.3)  # two standard errors
    return found


def series(area, load):
    return load / area * np.sin(np.linspace(0, np.pi, 2 * int(load) + 1))


def gappy(area, load):
    return np.array([load / area, math.nan, -INF if load > 10 else INF])


SHAPES = {
    "open below": (lambda area, load: load / area, {"lower": -INF, "upper": 1}),
    "open above": (lambda area, load: -load / area, {"lower": -1, "upper": INF}),
    "no bound": (gappy, {"upper": [1, INF, INF]}),
    "no bounds": (gappy, {"lower": [0, -INF, -INF], "upper": [1, INF, INF]}),
    "by node": (lambda area, load: load / area * BY_NODE_AND_STEP, {"upper": [[0.6], [2]]}),
    "by step": (lambda area, load: load / area * BY_NODE_AND_STEP, {"lower": -1, "upper": np.array([1, 2, 3])}),
    "three axes": (lambda area, load: load / area * BY_NODE_AND_STEP[None] / 2, {"upper": 1}),
    "series": (series, {"upper": 1}),
    "series between bounds": (lambda area, load: -series(area, load), {"lower": -1, "upper": 0.5}),
    "series by node": (lambda area, load: np.outer([2, math.nan], series(area, load)), {"upper": [[2], [INF]]}),
    "series of one step": (lambda area, load: np.full(1 + (load > 10), load / area), {"upper": 1}),
}


@pytest.mark.parametrize("kind", SHAPES)
def test_each_kind_fails_where_the_plain_response_does_and_is_replayed(kind, plain, tmp_path):
    problem, journal = bar(SHAPES[kind][0], **SHAPES[kind][1]), tmp_path / "runs"
    assert beta(problem, journal=journal) == plain
    written = journal.read_text()
    assert (beta(problem, journal=journal), journal.read_text()) == (plain, written)
    assert all(json.loads(line, parse_constant=pytest.fail) for line in written.splitlines())


def test_a_vectorized_model_may_return_a_list_of_series(plain):
    assert beta(bar(lambda area, load: list(map(series, area, load)), vectorized=True)) == plain


def test_an_entry_that_has_a_bound_must_have_a_number():
    with pytest.raises(tsm.ModelError, match="returned nan in entry 1"):
        beta(bar(gappy, upper=[1, 1, INF]))
    with pytest.raises(tsm.ProblemError, match="cannot fail"):
        bar(gappy, lower=-INF)


def test_a_solver_may_leave_an_entry_without_a_number(tmp_path):
    (tmp_path / "deck").write_text("{{area}} {{load}}")

    def outputs(folder):
        return gappy(*map(float, (folder / "deck").read_text().split()))

    solver = tsm.CommandModel([sys.executable, "-S", "-c", ""], template=tmp_path / "deck", outputs=outputs)
    problem = tsm.Problem(LOADS, None, {"g": tsm.LimitState(solver, upper=[1, INF, INF])})
    assert tsm.assess(problem, {"area": 10}, tsm.MonteCarlo(8))["g"].failed_calls == 0


def refined(area, load):
    """Its steps are halved only near failure, where no call of the first design lies."""
    return load / area * np.sin(np.linspace(0, np.pi, 21 if abs(load / area - 1) < 0.03 else 11))


@pytest.mark.parametrize(
    ("function", "bounds"), [SHAPES["series between bounds"], SHAPES["by node"], (refined, {"upper": 1})]
)
def test_a_solve_is_the_same_on_workers_and_when_told_in_reverse(function, bounds, tmp_path):
    with ThreadPoolExecutor(3) as pool:
        result = tsm.solve(bar(function, **bounds), QUICK, executor=pool)
    assert (result.status, result.cost) == ("converged", pytest.approx(13, abs=0.1))
    study = tsm.Study(bar(None, **bounds), QUICK, journal=tmp_path / "runs")
    while requests := study.ask():
        for request in reversed(requests):
            study.tell(request.number, function(**request.inputs))
    assert study.result() == result


FINITE = st.floats(-1e6, 1e6)


@given(st.lists(arrays.arrays(float, st.integers(2, 9), elements=FINITE), min_size=2, max_size=5), st.integers(1, 5))
def test_a_series_keeps_its_extremes_whenever_its_length_first_varies(calls, first):
    (model,) = ProblemMargins(compiled(bar(series, lower=-1, upper=1))).models
    for batch in (calls[:first], calls[first:]):
        rows = model.bound.returned.rows(len(batch), blocks_of([{"g": values} for values in batch]))
        assert [(row.min(), row.max()) for row in rows] == [(values.min(), values.max()) for values in batch]


AREAS, FORCES = np.array([6.0, 28, 17, 9, 22, 13]), np.array([8.0, 13, 7, 12, 10, 11])
USAGES = (FORCES / AREAS)[:, None, None] * BY_NODE_AND_STEP


def wide(form, first=0):
    names = {form.format(node + first, step + first): USAGES[:, node, step] for node, step in np.ndindex(2, 3)}
    return pd.DataFrame({"area": AREAS, "load": FORCES} | dict(reversed(names.items())))


TABLES = {
    "dict": lambda: {"area": AREAS, "load": FORCES, "g": USAGES, "unread": USAGES},
    "frame": lambda: pd.DataFrame({"area": AREAS, "load": FORCES, "g": list(USAGES)}).set_index("area"),
    "columns": lambda: wide("g[{}][{}]"),
    "file of lists": lambda: pd.DataFrame({"area": AREAS, "load": FORCES, "g": USAGES.tolist()}).to_csv(),
    "file of arrays": lambda: pd.DataFrame({"area": AREAS, "load": FORCES, "g": list(USAGES)}).to_csv(),
    "file of columns": lambda: wide("g[{},{}] [MPa]", first=1).to_csv(sep=";", decimal=",", index=False),
}


def runs_in(source, problem, tmp_path):
    if isinstance(source, str):
        (tmp_path / "runs.csv").write_text(source)
        source = tmp_path / "runs.csv"
    (runs,) = read_runs(source, ProblemMargins(compiled(problem)).models).values()
    return runs


@pytest.mark.parametrize("kind", TABLES)
def test_a_table_of_earlier_runs_may_hold_arrays(kind, tmp_path):
    runs = runs_in(TABLES[kind](), bar(series), tmp_path)
    np.testing.assert_array_equal(runs.points, np.column_stack([AREAS, FORCES]))
    np.testing.assert_allclose([outputs["g"] for outputs in runs.outputs], USAGES, atol=1e-8)


def test_series_in_a_table_seed_a_solve():
    runs = {"area": AREAS, "load": FORCES, "g": list(map(series, AREAS, FORCES))}
    result = tsm.solve(bar(series), QUICK, earlier_runs=runs)
    assert (result.reused_calls, result.cost) == (6, pytest.approx(13, abs=0.1))


def test_a_table_may_hold_the_values_of_a_field(tmp_path):
    field = tsm.RandomField(np.linspace(0, 1, 3), mean=10, std=1, length=0.3, terms=3)
    state = tsm.LimitState(lambda area, load: load.mean(-1) / area, upper=1, beta=3)
    problem = tsm.Problem({"area": tsm.Design(5, 30), "load": field}, lambda area: area, {"g": state})
    loads = np.random.default_rng(0).normal(10, 1, (6, 3))
    runs = {"area": AREAS, "load": loads, "g": loads.mean(-1) / AREAS}
    assert tsm.solve(problem, QUICK, earlier_runs=runs).reused_calls == 6
    with pytest.raises(tsm.ProblemError, match="must hold the field's 3 values"):
        runs_in(runs | {"load": loads[:, :2]}, problem, tmp_path)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("area,load,g[0],g[2]\n9,10,1,2", "without a gap"),
        ("area,load,g[0],g[1]\n9,10,1,", r"row 2, column 'g\[1\]' is empty"),
        ("area,load,g\n9,10,[1 2 ... 3]", "leaves out the middle"),
        ('area;load;g\n9;10;"[1,5 2,5]"', "no array of numbers"),
        ("area,load,g\n9,10,[1 2 3]", "has 2 bounds, but its model returned 3 entries"),
        ({"area": [9], "load": [10], "g": [[[1, 2], [3]]]}, "no array of numbers"),
        ({"area": [9], "load": [[10, 11]], "g": [[1, 2]]}, "'load' must hold one number"),
    ],
)
def test_arrays_that_cannot_be_read_are_refused(source, message, tmp_path):
    with pytest.raises(tsm.ProblemError, match=message):
        runs_in(source, bar(series, upper=[1, 1]), tmp_path)


@given(arrays.arrays(float, arrays.array_shapes(max_dims=3, max_side=3)))
def test_a_printed_array_is_read_back(values):
    for text in (str(values.tolist()), np.array2string(values, floatmode="unique")):
        np.testing.assert_array_equal(parsed(text, "here"), values, strict=True)


@given(st.text("[], .;-1e", max_size=12))
def test_any_other_text_is_an_array_or_is_refused(text):
    try:
        assert parsed("[" + text, "here").size
    except tsm.ProblemError as error:
        assert "is no array of numbers" in str(error)  # noqa: PT017
