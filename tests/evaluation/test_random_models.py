"""Seeds for models, and repeats of a point in the journal."""

import itertools
import json
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import bayes_tsm as tsm
from bayes_tsm.evaluation.evaluator import Evaluator
from bayes_tsm.evaluation.journal import Journal
from bayes_tsm.evaluation.locked_file import LockedFile
from bayes_tsm.evaluation.margins import ProblemMargins
from bayes_tsm.evaluation.seeds import SeedStream
from bayes_tsm.problem.problem import compiled
from tests.helpers import capacity, stored_array_problem, stored_noisy_problem
from tests.models.slow_problem import problem

STORED = Path(__file__).parents[1] / "models" / "journal_v1.jsonl"
SAME = np.array([[5.0, 2.0]] * 3)


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "runs.jsonl"


def bound_of(function=lambda R, S, seed: seed, **options):
    (model,) = ProblemMargins(compiled(capacity(tsm.Model(function, **options)))).models
    assert model.space.names == ("R", "S")
    return model.bound


@contextmanager
def opened(path, bound, study="first"):
    with LockedFile(path) as file:
        yield (kept := Journal(file, [bound], study))
        kept.note_digests()


def run(bound, journal=None, batches=(SAME, SAME[:1]), **options):
    evaluator = Evaluator(journal=journal, **options)
    return [value for batch in batches for value in evaluator.evaluate({bound: batch})[bound][:, 0]]


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": "numeric"}, "did you mean 'numerical'"),
        ({"noise": 0.1}, "unknown noise"),
        ({"seed_input": "seed", "noise": "none"}, "contradicts noise='none'"),
        ({"seed_input": "seed", "noise": "numerical"}, "contradicts"),
        ({"seed_input": "Seed"}, "did you mean 'seed'"),
        ({"seed_input": 7}, "name of the parameter"),
    ],
)
def test_a_wrong_declaration_is_refused(options, message):
    with pytest.raises(tsm.ProblemError, match=message):
        tsm.Model(lambda R, seed: R, **options)


def test_seeds_never_repeat_and_look_independent():
    stream = SeedStream(0)
    seeds = np.concatenate([stream.draw(200_000), stream.draw(100_000)])
    assert len(np.unique(seeds)) == len(seeds)
    assert 1 <= seeds.min() < 2**20 < 2**31 - 2**20 < seeds.max() < 2**31
    assert abs(np.corrcoef(seeds[1:], seeds[:-1])[0, 1]) < 0.01
    assert abs(np.corrcoef(seeds, SeedStream(1).draw(len(seeds)))[0, 1]) < 0.01


def test_seeds_depend_on_the_studys_seed_alone():
    def scalar(R, S, seed):
        assert type(seed) is int
        return seed

    def vectorized(R, S, seed):
        assert (seed.dtype, seed.shape) == (np.int64, R.shape)
        return seed

    bound = bound_of(vectorized, seed_input="seed")
    seeds = run(bound)
    assert (bound.model.noise, len(set(seeds))) == ("random", 4)
    with ThreadPoolExecutor(3) as pool:
        assert run(bound, executor=pool) == seeds == run(bound_of(scalar, seed_input="seed", vectorized=False))
    assert not set(run(bound, seed=1)) & set(seeds)


def test_a_retry_keeps_its_seed_and_the_error_names_it():
    seen = []
    bound = bound_of(
        lambda R, S, seed: seen.append(seed) or 1 / 0, seed_input="seed", vectorized=False, on_failure="retry"
    )
    with pytest.raises(tsm.ModelError, match=r"seed=\d+") as caught:
        run(bound)
    assert seen == 3 * [caught.value.inputs["seed"]]


def test_a_resume_gives_a_lost_call_its_own_seed_and_a_later_study_new_ones(journal):
    bound = bound_of(seed_input="seed", vectorized=False)
    with opened(journal, bound) as kept:
        seeds = run(bound, kept)
    assert [line["seed"] for line in lines(journal)[3:]] == seeds == run(bound)
    written = journal.read_text().splitlines(keepends=True)
    journal.write_text("".join(written[:3] + written[4:6]))  # the first call of the batch had not finished
    with opened(journal, bound) as kept:
        assert run(bound, kept) == seeds
    assert len(lines(journal)) == len(written)
    for _ in range(2):
        with opened(journal, bound, "second") as kept:
            assert sorted(entry.outputs["g"] for entry in kept.earlier(bound)) == sorted(seeds)
            assert len({*run(bound, kept), *seeds}) == 8
    assert len(lines(journal)) == len(written) + 5


@pytest.mark.parametrize(("noise", "replayed"), [("random", [0, 1, 2, 3]), ("auto", [3, 3, 3, 3])])
def test_only_a_random_model_has_repeats(journal, noise, replayed):
    count = itertools.count()
    bound = bound_of(lambda R, S: next(count), noise=noise, vectorized=False)
    for expected in ([0, 1, 2, 3], replayed):
        with opened(journal, bound) as kept:
            assert run(bound, kept) == expected


def test_a_repeat_that_was_handed_over_as_data_does_not_answer_a_request_too(journal):
    count = itertools.count()
    bound = bound_of(lambda R, S: next(count), noise="random", vectorized=False)
    with opened(journal, bound) as kept:
        run(bound, kept, [SAME[:1]])
    for _ in range(2):
        with opened(journal, bound) as kept:
            assert run(bound, kept, [SAME[:1] + 1]) == [1]
            assert [entry.outputs for entry in kept.passed_over(bound)] == [{"g": 0}]
            assert run(bound, kept, [SAME[:1]]) == [2]


def test_a_journal_of_format_1_takes_repeats_and_keeps_its_calls(journal):
    journal.write_bytes(STORED.read_bytes())
    stored = [line for line in lines(STORED)[1:] if "outputs" in line]
    bound = bound_of(seed_input="seed", on_failure="skip")
    with opened(journal, bound) as kept:
        seeds = run(bound, kept, [np.array([list(stored[0]["inputs"].values())] * 2)])
    assert journal.read_bytes().startswith(STORED.read_bytes() + b'{"version": 4}\n')
    with opened(journal, bound, "second") as kept:
        assert [entry.outputs["g"] for entry in kept.earlier(bound)] == seeds
        held = [entry.outputs for entry in kept.calls[bound].calls_of([0])]
    assert held == [line["outputs"] for line in stored]


def test_a_study_shows_the_seeds_that_solve_uses_and_takes_corrections(journal):
    def noisy(R, S, seed):
        return R - S + np.random.default_rng(seed).normal(0, 0.01)

    def stopping(R, S, seed):
        seen.append(seed)
        return 1 / (len(requests) - len(seen))

    seen, method = [], tsm.AdaptiveTSM(batch_size=2)
    study = tsm.Study(problem(None, inputs=["R", "S"], seed_input="seed"), method, journal=journal, seed=5)
    requests = study.ask()
    with pytest.raises(tsm.ModelError):
        tsm.solve(problem(stopping, seed_input="seed"), method, seed=5)
    assert [request.inputs["seed"] for request in requests] == seen
    assert type(requests[0].inputs["seed"]) is int
    study.tell(1, 99.0)
    assert study.ask() == requests[1:]
    tsm.Study(study.problem, journal=journal, seed=6).tell(1, noisy(**requests[0].inputs))
    bound = bound_of(None, inputs=["R", "S"], seed_input="seed")
    with opened(journal, bound) as kept:
        assert [entry.outputs["g"] for entry in kept.earlier(bound)] == [noisy(**requests[0].inputs)]


def test_noise_and_seed_input_make_another_study(tmp_path):
    found = set()
    for place, options in enumerate([{}, {"noise": "none"}, {"noise": "random"}, {"seed_input": "seed"}]):
        tsm.Study(problem(None, inputs=["R", "S"], **options), journal=tmp_path / str(place)).ask()
        found.add(lines(tmp_path / str(place))[1]["study"])
    assert len(found) == 4


def test_a_solver_gets_its_seed_as_an_integer(tmp_path):
    (tmp_path / "deck").write_text("{{R}} {{S}} {{seed}}")
    command = [sys.executable, "-S", "-c", "print(int(open('deck').read().split()[2]))"]
    options = {"template": tmp_path / "deck", "outputs": lambda folder: int((folder / "solver.log").read_text())}
    (model,) = ProblemMargins(compiled(capacity(tsm.CommandModel(command, seed_input="seed", **options)))).models
    assert run(model.bound, batches=[SAME[:1]]) == SeedStream(0).draw(1).tolist()
    with pytest.raises(tsm.ProblemError, match="names no placeholder; did you mean 'seed'"):
        tsm.CommandModel(command, seed_input="sead", **options)


@pytest.mark.parametrize(
    ("version", "problem", "calls"), [(2, stored_noisy_problem, 21), (3, stored_array_problem, 16)]
)
def test_a_journal_of_a_released_format_loses_no_call(journal, version, problem, calls):
    journal.write_bytes(stored := STORED.with_name(f"journal_v{version}.jsonl").read_bytes())
    paid = {line["inputs"]["S"] for line in lines(journal) if "model" in line}
    result = tsm.solve(problem(), journal=journal)
    assert (result.status, len(paid)) == ("converged", calls)
    assert paid <= set(result.training_sets[0].inputs["S"])
    assert journal.read_bytes().startswith(stored)
