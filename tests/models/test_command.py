import re
import sys
from pathlib import Path

import pytest

import bayes_tsm as tsm
from tests.helpers import capacity, capacity_beta

SOLVER = """
values = dict(line.split(" = ") for line in open("job.inp").read().splitlines()[1:])
print("iteration margin: 99")
print("final margin:", repr(float(values["R"]) - float(values["S"])))
open("job.out", "w").write("load 0.15D+02")
"""
OUTPUTS = {"margin": ("solver.log", r"margin: (\S+)"), "load": ("job.out", r"load (\S+)")}


@pytest.fixture
def model(tmp_path):
    def build(script=SOLVER, template=b"Tr\xe4ger {a}\r\nR = {{R}}\r\nS = {{ S }}\r\n", arguments=(), **options):
        (tmp_path / "job.inp").write_bytes(template)
        (tmp_path / "solver.py").write_text(script.replace('open("job.inp")', 'open("job.inp", encoding="cp1252")'))
        options = {"outputs": OUTPUTS, "folder": tmp_path / "runs", "files": [tmp_path / "solver.py"]} | options
        return tsm.CommandModel(
            [sys.executable, "-S", "solver.py", *arguments], template=tmp_path / "job.inp", **options
        )

    return build


def test_a_design_on_an_external_solver_leaves_no_folders(model, tmp_path):
    result = tsm.solve(capacity(model()["margin"]))
    assert capacity_beta(result.design) == pytest.approx(3, abs=0.01)
    assert not list((tmp_path / "runs").iterdir())


def test_values_keep_full_precision_unless_formatted_and_other_bytes_are_untouched(model, tmp_path):
    solver = model(template=b"\xe4 {x}\r\nR = {{R}}\r\nS = {{S:.2e}}\r\n", keep=True)
    assert solver.function(R=0.1 + 0.2, S=1 / 3) == {"margin": 0.1 + 0.2 - 0.333, "load": 15.0}
    (written,) = (tmp_path / "runs").glob("*/job.inp")
    assert written.read_bytes() == b"\xe4 {x}\r\nR = 0.30000000000000004\r\nS = 3.33e-01\r\n"


def test_arguments_never_meet_a_shell_and_a_function_can_read_the_folder(model):
    text = "a b; echo $HOME > x `id`"
    solver = model(
        "import sys; print(sys.argv[1])",
        arguments=[text],
        outputs=lambda folder: float((folder / "solver.log").read_text() == text + "\n"),
    )
    assert solver.function(R=1, S=1) == 1


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("print(*range(100), 'singular matrix', sep='\\n'); raise SystemExit(7)", "exit code 7"),
        ("print('singular matrix')", "nothing in solver.log matches"),
        ("print('margin: NaN singular matrix'); open('job.out', 'w').write('load 1')", "an output is nan"),
        ("print('margin: 1 singular matrix')", "FileNotFoundError"),
    ],
)
def test_a_failure_keeps_its_folder_and_shows_the_end_of_the_output(model, script, cause):
    with pytest.raises(tsm.ModelError, match=f"(?s){cause}.*R=.*singular matrix$") as caught:
        tsm.solve(capacity(model(script)["margin"]))
    assert (Path(re.search("kept: (.*)", str(caught.value))[1]) / "job.inp").is_file()
    assert len(str(caught.value).splitlines()) < 20


@pytest.mark.parametrize(
    ("returned", "advice"),
    [
        (None, "must return a number"),
        ("1.5", r"float\(\)"),
        ({"g": [1, [2]]}, "dict of numbers"),
        (True, "limit - stress"),
    ],
)
def test_a_reader_that_returns_the_wrong_thing_is_told_what_to_return_under_any_policy(model, returned, advice):
    with pytest.raises(tsm.ProblemError, match=advice):
        tsm.solve(capacity(model("", outputs=lambda folder: returned, on_failure="fail")))


@pytest.mark.parametrize(("field", "cause"), [("4.2f", "does not fit 4 columns"), ("d", "no whole number")])
def test_a_number_that_does_not_fit_stops_the_run_under_any_policy(model, field, cause):
    solver = model("print('margin: 1')", template=b"{{R:%b}}" % field.encode(), on_failure="skip")
    with pytest.raises(tsm.ProblemError, match=f"job.inp: .*{cause}"):
        tsm.solve(capacity(solver["margin"], lower=100, upper=200))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"template": b"R = {R}"}, "no placeholder"),
        ({"template": "R = {{R}}".encode("utf-16")}, "not UTF-16"),
        ({"template": b"{{R}} {{S}"}, "is no placeholder"),
        ({"template": b"{{R:s}}"}, "no format for the number"),
        ({"template": b"{{r}}"}, "did you mean 'R'"),
        ({"outputs": {"margin": ("f", "no group")}}, "exactly one group"),
        ({"files": ["missing.msh"]}, "no file missing.msh"),
        ({"template": b"{{R}} {{n:8d}}", "seed_input": "n"}, "cannot hold the seed"),
        ({"template": b"{{R}} {{n:.3e}}", "seed_input": "n"}, "cannot hold the seed"),
        ({"timeout": 0}, "positive"),
        ({"on_failure": "ignore"}, "unknown on_failure"),
    ],
)
def test_a_wrong_declaration_is_refused(model, options, message):
    with pytest.raises(tsm.ProblemError, match=message):
        capacity(model(**options)["margin"])


def test_a_command_must_be_a_list():
    with pytest.raises(tsm.ProblemError, match="must be a list"):
        tsm.CommandModel("ccx job", template=__file__, outputs=OUTPUTS)


def test_a_template_that_was_edited_after_the_model_was_made_is_named(tmp_path):
    (deck := tmp_path / "deck").write_text("g = {{x}}")
    model = tsm.CommandModel([sys.executable, "-S", "-c", ""], template=deck, outputs={"g": ("deck", r"= (\S+)")})
    problem = tsm.Problem({"x": tsm.Normal(mean=2, std=1)}, None, {"g": tsm.LimitState(model["g"])})
    deck.write_text("g = -{{x}}")
    with pytest.warns(tsm.ReliabilityWarning, match="deck has changed since its CommandModel was made"):
        assert tsm.assess(problem, {}, tsm.FORM())["g"].beta == pytest.approx(2)
