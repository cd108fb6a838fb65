"""Speed, memory and scale. Each case runs in a process of its own, so that its peak memory is its own.

python experiments/speed.py [prediction solves ask_and_tell one_shot workers streaming late_rounds scale]
"""

import multiprocessing
import resource
import sys
import tempfile
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from statistics import median

import numpy as np
import torch
from common import CHECK, Run, configured, coverage, publish

import bayes_tsm as tsm

SCALE_SEEDS, LATE_ROUNDS = 3, 20
TIMED = ("sine", "quartic", "axle", "bracket", "roof_truss_3", "side_impact_9987")


def timed(function):
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def megabytes():
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))


def isolated(function, *arguments):
    """A new process starts with its parent's peak memory, so the parent must do no heavy work itself."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def warm_up():
    """The first solve of a process also imports the libraries."""
    warnings.simplefilter("ignore", tsm.ReliabilityWarning)
    tsm.solve(tsm.benchmarks.load("column"))


def _fitted():
    generator = np.random.default_rng(0)
    x = generator.random((64, 6))
    y = np.sin(3 * x[:, 0]) * np.exp(x[:, 1]) + x[:, 2:].sum(1) ** 1.5
    return x, y, tsm.PCKriging.fit(x, y)


def _prediction():
    import openturns as ot

    ot.TBB.SetThreadsNumber(torch.get_num_threads())
    x, y, ours = _fitted()
    fitter = ot.GaussianProcessFitter(x, y[:, None], ot.MaternModel([1.0] * 6, 2.5), ot.LinearBasisFactory(6).build())
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    points = np.random.default_rng(1).random((10**6, 6))
    theirs, sample = regression.getResult().getMetaModel(), ot.Sample(points)
    functions = (lambda: ours.predict_mean(points), lambda: theirs(sample))
    return [min(timed(function)[1] for _ in range(3)) for function in functions]


def _prediction_memory(count):
    model, points = _fitted()[2], np.random.default_rng(1).random((count, 6))
    before = megabytes()
    model.predict_mean(points)
    return megabytes() - before


def prediction():
    ours, theirs = isolated(_prediction)
    memory = " / ".join(str(isolated(_prediction_memory, count)) for count in (10**6, 10**7))
    header = ["threads", "PC-Kriging, s", "OpenTURNS, s", "ratio", "further MB for 1e6 / 1e7 points"]
    return header, [[torch.get_num_threads(), f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.1f}", memory]]


def _solves(name):
    warm_up()
    problem = tsm.benchmarks.load(name)
    (ours, seconds), (sora, sora_seconds) = (timed(lambda m=m: tsm.solve(problem, m)) for m in (None, tsm.SORA()))
    break_even = (seconds - sora_seconds) / (sora.calls - ours.calls)
    return [name, f"{seconds:.1f}", ours.calls, f"{sora_seconds:.1f}", sora.calls, f"{break_even:.3f}", megabytes()]


def solves():
    header = ["problem", "adaptive, s", "calls", "SORA, s", "calls", "break-even, s a call", "peak MB"]
    return header, [isolated(_solves, name) for name in TIMED]


def _by_hand(problem, seed):
    with tempfile.TemporaryDirectory() as folder:
        study = tsm.Study(problem, journal=f"{folder}/journal.jsonl", seed=seed)
        (state,) = problem.limit_states.values()
        while requests := study.ask():
            for request in requests:
                study.tell(request.number, state.response(**request.inputs))
        return study.result()


def _ask_and_tell():
    warm_up()
    problem = tsm.benchmarks.load("roof_truss_3")
    pairs = [[timed(partial(way, problem, seed=seed))[1] for way in (tsm.solve, _by_hand)] for seed in range(5)]
    return [f"{median(column):.2f}" for column in (*zip(*pairs, strict=True), [b / a for a, b in pairs])]


def ask_and_tell():
    return ["solve, s", "Study, s", "ratio"], [isolated(_ask_and_tell)]


def _one_shot(name):
    warm_up()
    problem, method = configured(name, "method=dual_surrogate")
    result, seconds = timed(lambda: tsm.solve(problem, method))
    return [name, result.calls, f"{seconds:.1f}", megabytes()]


def one_shot():
    return ["problem", "calls", "s", "peak MB"], [isolated(_one_shot, name) for name in TIMED]


def _waiting(count, seed):
    """Seconds during which at least one call of a one-second model is running."""
    axle, spans, lock = tsm.benchmarks.load("axle"), [], threading.Lock()
    stress = axle.limit_states["stress"].response

    def slow(a, b, t, h, M, T):
        start = time.perf_counter()
        time.sleep(1)
        with lock:
            spans.append((start, time.perf_counter()))
        return stress(a, b, t, h, M, T)

    state = tsm.LimitState(tsm.Model(slow, vectorized=False), upper=460, beta=3)
    with ThreadPoolExecutor(count) as pool:
        problem = tsm.Problem(axle.variables, axle.cost, {"stress": state})
        result = tsm.solve(problem, tsm.AdaptiveTSM(batch_size=count), seed=seed, executor=pool)
    waited, until = 0.0, 0.0
    for start, end in sorted(spans):
        waited, until = waited + max(end - max(start, until), 0), max(until, end)
    return result.calls, waited


def workers():
    runs = {count: np.mean([isolated(_waiting, count, seed) for seed in range(3)], 0) for count in (1, 4)}
    rows = [
        [count, f"{calls:.1f}", f"{waited:.1f}", f"{runs[1][1] / waited:.2f}"]
        for count, (calls, waited) in runs.items()
    ]
    return ["workers", "calls", "waiting on the model, s", "times less"], rows


def _streaming(method):
    variables = {f"x{i}": tsm.Normal(mean=0, std=1) for i in range(10)}
    problem = tsm.Problem(variables, None, {"g": tsm.LimitState(lambda **x: 10 - sum(x.values()), beta=3)})
    estimates, seconds = timed(lambda: tsm.assess(problem, {}, method))
    return [type(method).__name__, f"{estimates['g'].calls:,}", f"{seconds:.1f}", megabytes()]


def streaming():
    methods = [tsm.MonteCarlo(10**7), tsm.ImportanceSampling(10**7), tsm.SubsetSimulation(27 * 10**5)]
    return ["estimator", "calls", "s", "peak MB"], [isolated(_streaming, method) for method in methods]


def _late_rounds(noise):
    warm_up()
    truss, stamps = tsm.benchmarks.load("roof_truss_3"), []
    (state,) = truss.limit_states.values()

    def response(As, Ac, q, l, Es, Ec):
        return state.response(As=As, Ac=Ac, q=q, l=l, Es=Es, Ec=Ec) * (1 + noise * np.sin(1e6 * l))

    problem = tsm.Problem(truss.variables, truss.cost, {"g": tsm.LimitState(response, upper=state.upper, beta=3)})
    method = tsm.AdaptiveTSM(first_samples=500, max_calls=900, rule=lambda situation: [situation.call("g")])

    def stamp(step):
        stamps.append(time.perf_counter())
        return len(stamps) > LATE_ROUNDS + 1

    stamps.append(time.perf_counter())
    calls = tsm.solve(problem, method, callback=stamp).calls
    first, *rounds = np.diff(stamps)
    seconds = (f"{seconds:.1f}" for seconds in (first, rounds[0], median(rounds), max(rounds)))
    return [f"{noise:.0%}", *seconds, len(rounds), calls]


def late_rounds():
    """The roof truss from 500 first calls on, under a rule that always asks for more."""
    header = ["noise", "first round, s", "second", "all later: median", "longest", "rounds", "calls at the end"]
    return header, [isolated(_late_rounds, noise) for noise in (0, 0.02)]


def springs_in_series():
    """One model of 30 inputs: 14 springs, each with a designed area and a random modulus, a load and a length."""
    places = range(14)
    variables = {f"A{i}": tsm.Normal(mean=tsm.Design(1, 6), cov=0.03) for i in places}
    variables |= {f"E{i}": tsm.LogNormal(mean=10, cov=0.08) for i in places}
    variables |= {"P": tsm.Gumbel(mean=5, cov=0.1), "L": tsm.Normal(mean=1, cov=0.02)}

    def stretch(P, L, **x):
        return P * L * sum((1 + i / 7) / (x[f"A{i}"] * x[f"E{i}"]) for i in places)

    return tsm.Problem(
        variables, lambda **x: sum(x[f"A{i}"] for i in places), {"g": tsm.LimitState(stretch, upper=7, beta=3)}
    )


def bundle():
    """One model at the limit of 128 inputs: 126 random moduli, a load and one designed area."""
    places = range(126)
    variables = {f"E{i}": tsm.LogNormal(mean=10, cov=0.15) for i in places}
    variables |= {"A": tsm.Design(1, 6), "P": tsm.Gumbel(mean=5, cov=0.1)}

    def stretch(A, P, **x):
        return P / A * sum(1 / ((1 + i) * x[f"E{i}"]) for i in places)

    return tsm.Problem(variables, lambda A: A, {"g": tsm.LimitState(stretch, upper=1.5, beta=3)})


def _measured(build, seed):
    warm_up()
    problem = build()
    result, seconds = timed(lambda: tsm.solve(problem, seed=seed))
    peak = megabytes()
    checks = tsm.assess(problem, result.design, CHECK, seed=1)
    return Run("", result, seconds, {name: check.beta for name, check in checks.items()}), peak


def _scale_row(name, measured, optimum):
    group, peaks = zip(*measured, strict=True)
    seconds = [run.seconds for run in group]
    return [
        name,
        f"{sum(run.result.status == 'converged' for run in group)}/{len(group)}",
        f"{median(run.result.calls for run in group):.0f}",
        f"{max(run.result.cost for run in group) / optimum - 1:.2%}",
        f"{max(run.shortfall for run in group):.3f}",
        coverage(group),
        f"{median(seconds):.1f}",
        max(peaks),
    ]


def _optimum(build):
    return tsm.solve(build(), tsm.DoubleLoop(starts=2)).cost


def scale():
    """A segment's least section grows as its lever arm to the power 2/3, so one segment gives every optimum."""
    cantilever = tsm.benchmarks.stepped_cantilever
    one = isolated(_optimum, partial(cantilever, 1))
    cases = {
        f"stepped cantilever, {n} segments": (
            partial(cantilever, n),
            one * np.mean((np.arange(1, n + 1) / n) ** (2 / 3)),
        )
        for n in (5, 50)
    }
    cases["one model of 30 inputs"] = (springs_in_series, isolated(_optimum, springs_in_series))
    cases["one model of 128 inputs"] = (bundle, isolated(_optimum, bundle))
    # The cases take turns, so that a change in the machine's load falls on all of them.
    by_seed = [[isolated(_measured, build, seed) for build, _ in cases.values()] for seed in range(SCALE_SEEDS)]
    header = [
        "problem",
        "converged",
        "calls",
        "worst cost gap",
        "worst beta shortfall",
        "intervals held",
        "s",
        "peak MB",
    ]
    return header, [
        _scale_row(name, measured, best)
        for (name, (_, best)), measured in zip(cases.items(), zip(*by_seed, strict=True), strict=True)
    ]


if __name__ == "__main__":
    for case in (prediction, solves, ask_and_tell, one_shot, workers, streaming, late_rounds, scale):
        if case.__name__ in sys.argv or len(sys.argv) == 1:
            publish(case.__name__, *case())
