import importlib
import os
import sys

import pytest

import bayes_tsm as tsm
from bayes_tsm.models import digests
from bayes_tsm.models.digests import UNREADABLE, accepted, changed, digests_of

MODEL = """
import dataclasses, functools, logging, re, threading
import numpy as np, torch
from scipy.interpolate import CubicSpline
from scipy.stats import norm
from numpy import tanh as squash
import digest_neighbour

PATTERN, NOISE = re.compile('stress'), np.random.default_rng()
FACTOR, TABLE, UNUSED = 1.5, np.array([1.0, 2.5]), 7
OPTIONS, LOCK, LOG = {"mesh": 40, "kinds": {"shell", "beam"}}, threading.Lock(), logging.getLogger("model")
CURVE, NET = CubicSpline([0, 1, 2], [0, 1, 4.25]), torch.nn.Linear(1, 1)
NET.weight.data.fill_(0.75), NET.bias.data.fill_(0)

@dataclasses.dataclass
class Section:
    depth: float
    def area(self):
        return self.depth**2

class Metal: pass
class Steel(Metal):
    E = 210e3

@functools.cache
def helper(x, power=3):
    return np.sin(x) ** power + np.clip(x, a_min=0, a_max=9)

def scaled(by):
    return lambda x: by * x

SECTION, SCALED, PART = Section(0.3), scaled(11), functools.partial(max, 13)

def model(x):
    "A docstring."
    import digest_late
    with LOCK:
        LOG.debug(np.loadtxt("loads.txt"))  # a comment
    parts = FACTOR, TABLE, OPTIONS, CURVE(x), NET(x), SECTION.area(), Steel.E, helper(x), SCALED(x), PART(x)
    return parts, PATTERN, NOISE, norm, squash, digest_neighbour.stress(x) - 0.125
"""
FILES = {
    "model.py": MODEL,
    "digest_neighbour.py": "GUST = 17\ndef stress(x): return GUST * x\ndef other(): return 19",
    "digest_late.py": "SNOW = 23",
    "loads.txt": "29",
}


@pytest.fixture
def digested(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def after(old="", new=""):
        assert old in "".join(FILES.values())
        for name, text in FILES.items():
            (tmp_path / name).write_text(text.replace(old, new))
        importlib.invalidate_caches()
        namespace = {"__name__": "problem_file"}
        exec(compile((tmp_path / "model.py").read_text(), tmp_path / "model.py", "exec"), namespace)
        del sys.modules["digest_neighbour"]
        return digests_of(namespace["model"])

    return after


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("- 0.125", "+ 0.125", "its code"),
        ("0.125", "0.126", "its code"),
        ("= 1.5", "= 1.6", "FACTOR"),
        ("2.5]", "2.6]", "TABLE"),
        ("40", "41", "OPTIONS.mesh"),
        ("shell", "solid", "OPTIONS.kinds"),
        ("4.25", "4.5", "CURVE"),
        ("0.75", "0.5", "NET"),
        ("Section(0.3)", "Section(0.4)", "SECTION.depth"),
        ("depth**2", "depth**3", "Section.area"),
        ("210e3", "70e3", "Steel.E"),
        ("np.sin", "np.cos", "helper"),
        ("power=3", "power=4", "helper"),
        ("a_min=0, a_max=9", "a_max=0, a_min=9", "helper"),
        ("scaled(11)", "scaled(12)", "by"),
        ("max, 13", "min, 13", "PART"),
        ("GUST = 17", "GUST = 18", "GUST"),
        ("GUST * x", "GUST + x", "digest_neighbour.stress"),
        ("SNOW = 23", "SNOW = 24", "the module digest_late"),
        ("'stress'", "'strain'", "PATTERN"),
        ("tanh as", "sinh as", "squash"),
        ("29", "30", "the file loads.txt"),
    ],
)
def test_a_change_to_anything_that_a_model_names_is_named(digested, old, new, named):
    then = digested()
    (first, *_) = changed(accepted(then, then), digested(old, new))
    assert first.startswith(named)


@pytest.mark.parametrize(
    ("old", "new"),
    [("a comment", "another\n\n"), ("A docstring", "Other words"), (", 7", ", 8"), ("return 19", "return 20")],
)
def test_comments_and_what_a_model_does_not_name_do_not_count(digested, old, new):
    then = digested()
    assert UNREADABLE not in then
    assert changed(accepted(then, then), digested(old, new)) == []


def test_a_models_own_counter_and_log_are_no_change_but_its_constants_still_are(tmp_path):
    def made(load):
        state = [0, load]

        def model():
            state[0] += 1
            log.write_text(log.read_text() + "call")

        return model

    (log := tmp_path / "log.txt").write_text("")
    before = digests_of(model := made(5))
    model()
    then = accepted(before, digests_of(model))
    log.unlink()
    assert [changed(then, digests_of(other)) for other in (model, made(5), made(6))] == [[], [], ["state"]]


def test_a_scratch_file_is_an_output_even_if_a_run_leaves_it_as_it_was(tmp_path):
    (scratch := tmp_path / "input.dat").write_text("the last point")
    os.utime(scratch, (0, 0))
    before = digests_of(model := lambda point: scratch.write_text(point))
    model("the last point")
    then = accepted(before, digests_of(model))
    model("another point")
    assert changed(then, digests_of(model)) == []


def solver_in(folder, template="{{x}}", mesh="coarse", script="pass", flag="-a", pattern="(.+)", timeout=5):
    folder.mkdir()
    for name, text in {"job.inp": template, "mesh.txt": mesh, "solver.py": script}.items():
        (folder / name).write_text(text)
    command, outputs = ["env", folder / "solver.py", flag, "job.inp"], {"y": ("solver.log", pattern)}
    files = [folder / "mesh.txt"]
    return tsm.CommandModel(
        command, template=folder / "job.inp", outputs=outputs, files=files, timeout=timeout
    ).function


@pytest.mark.parametrize("part", ["template", "mesh", "script", "flag", "pattern"])
def test_a_solver_may_move_but_no_part_of_it_may_change(tmp_path, monkeypatch, part):
    solver = solver_in(tmp_path / "first")
    monkeypatch.chdir(tmp_path / "first")
    then = accepted(*[digests_of(solver)] * 2)
    monkeypatch.chdir(tmp_path)
    assert changed(then, digests_of(solver_in(tmp_path / "moved", timeout=9))) == []
    assert changed(then, digests_of(solver_in(tmp_path / "edited", **{part: "({{x}})"}))) != []


def test_a_solvers_file_that_was_edited_during_the_run_is_never_vouched_for(tmp_path):
    before = digests_of(solver := solver_in(tmp_path / "case"))
    (tmp_path / "case" / "mesh.txt").write_text("fine")
    after = digests_of(solver)
    assert [changed(accepted(before, after), now) for now in (before, after)] == [["the solver's file mesh.txt"]] * 2


def test_a_model_too_large_to_read_is_never_vouched_for(monkeypatch):
    monkeypatch.setattr(digests, "_MOST_OBJECTS", 10)
    rows = [[str(number)] for number in range(20)]
    found = digests_of(lambda: rows)
    assert changed(accepted(found, found), found) == [UNREADABLE]
