"""What the experiments share: runs composed from the Hydra configs, checked on the true model, and kept.

A finished run is stored under outputs/experiments and not repeated, so an experiment can be stopped and started
again, or split between processes. A change to the package, its configs or the problems starts anew.
"""

import hashlib
import json
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import hydra

import bayes_tsm as tsm
from bayes_tsm.cli.main import CONFIGS
from bayes_tsm.problem.limit_state import target_of

OUTPUT = Path(__file__).resolve().parents[1] / "outputs" / "experiments"
CHECK = tsm.ImportanceSampling(samples=400_000)  # about 0.001 in beta


def code_digest():
    """Of all that a run's outcome depends on."""
    here = Path(__file__).parent
    files = [*Path(tsm.__file__).parent.rglob("*.py"), *CONFIGS.rglob("*.yaml"), *here.glob("*_problems.py")]
    files += [Path(__file__), here.parent / "requirements.txt"]
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in sorted(files))).hexdigest()[:10]


RUNS = OUTPUT / "runs" / code_digest()


@dataclass(frozen=True)
class Run:
    problem: str
    result: tsm.Result
    seconds: float
    true_beta: dict

    @property
    def shortfall(self):
        """How far the worst true beta lies below its target."""
        return max(target - self.true_beta[name] for name, target in self.result.target_beta.items())

    @property
    def gap(self):
        best = tsm.benchmarks.reference(self.problem).cost
        return (self.result.cost - best) / abs(best)

    @property
    def covered(self):
        """For each limit state near its target, whether the interval holds the true beta."""
        return [
            holds(interval, self.true_beta[name])
            for name, interval in self.result.beta_interval.items()
            if interval and min(self.true_beta[name], self.result.beta[name]) < self.result.target_beta[name] + 0.5
        ]


def holds(interval, true_beta):
    """Give or take the error of the check."""
    return interval[0] - 0.002 <= true_beta <= interval[1] + 0.002


def problem_named(name):
    return tsm.benchmarks.load(name)


def true_betas(problem, design, method=CHECK):
    """A limit state with no failure in reach is infinitely safe here; one whose estimate failed otherwise is not."""
    with warnings.catch_warnings(action="ignore"):
        rough = tsm.assess(problem, design, tsm.MonteCarlo(samples=2**17), seed=1)
        near = {
            name: state
            for name, state in problem.limit_states.items()
            if rough[name].converged or target_of(state) > 3.3
        }
        subset = tsm.Problem(problem.variables, None, near, None, problem.correlation) if near else None
        estimates = rough | (tsm.assess(subset, design, method, seed=1) if subset else {})
    return {name: (e if e.converged else rough[name]).beta for name, e in estimates.items()}


def configured(name, *overrides):
    with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
        config = hydra.compose("config", [f"problem={name}", *overrides])
    return problem_named(name), hydra.utils.instantiate(config.method, _convert_="all")


def run(name, *overrides, seed=0):
    """`bayes-tsm problem=name seed=seed overrides...`."""
    path = RUNS / f"{name}-{seed}-{hashlib.sha256(repr(overrides).encode()).hexdigest()[:10]}.json"
    if not path.with_suffix(".check").exists():
        problem, method = configured(name, *overrides)
        with warnings.catch_warnings(action="ignore", category=tsm.ReliabilityWarning):
            start = time.process_time()
            result = tsm.solve(problem, method, seed=seed, progress=False)
            seconds = time.process_time() - start
        result.save(path)
        path.with_suffix(".check").write_text(json.dumps([seconds, true_betas(problem, result.design)]))
    return Run(name, tsm.Result.load(path), *json.loads(path.with_suffix(".check").read_text()))


def runs(name, *overrides, seeds):
    return [run(name, *overrides, seed=seed) for seed in range(seeds)]


SUMMARY = ["converged", "calls", "cost gap: median", "worst", "worst beta shortfall", "s"]


def summary(group):
    """Calls and seconds are medians. The gap is to the true optimum, and the shortfall is of the true beta."""
    gaps = [run.gap for run in group]
    return [
        f"{sum(run.result.status == 'converged' for run in group)}/{len(group)}",
        f"{median(run.result.calls for run in group):,.0f}",
        f"{median(gaps):.2%}",
        f"{max(gaps):.2%}",
        f"{max(run.shortfall for run in group):.3f}",
        f"{median(run.seconds for run in group):.1f}",
    ]


def coverage(group):
    held = [inside for run in group for inside in run.covered]
    return f"{sum(held)}/{len(held)}"


def publish(name, header, rows):
    """Print a Markdown table, and keep it as outputs/experiments/<name>.md."""
    text = "".join(f"| {' | '.join(map(str, row))} |\n" for row in [header, ["---"] * len(header), *rows])
    OUTPUT.mkdir(parents=True, exist_ok=True)
    (OUTPUT / f"{name}.md").write_text(text)
    print(f"## {name}\n\n{text}", flush=True)
