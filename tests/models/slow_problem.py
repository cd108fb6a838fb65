"""A problem whose model logs each finished call, for tests that run it in other processes."""

import math
import os
import signal
import sys
from pathlib import Path

import bayes_tsm as tsm


def margin(R, S):
    sys.audit("slow_problem.call")  # lets a process end itself in a call, with the same model as any other
    return R - S - math.sin(S) / 2


def problem(function=margin, beta=3, **options):
    model = tsm.Model(function, vectorized=False, **options)
    variables = {"R": tsm.Design(0, 15), "S": tsm.Normal(mean=2, std=1)}
    return tsm.Problem(variables, lambda R: R, {"g": tsm.LimitState(model, beta=beta)})


if __name__ == "__main__":
    from tests.helpers import Counter

    folder, last, ending = Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
    calls = []

    def ends_itself(event, arguments):
        if event != "slow_problem.call":
            return
        if len(calls) == last:
            if ending == "wait":
                print("holding", flush=True)
                sys.stdin.read()
            os.kill(os.getpid(), getattr(signal, ending, signal.SIGKILL))
        calls.append(event)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.addaudithook(ends_itself)
    tsm.solve(problem(Counter()(margin)), journal=folder / "runs.jsonl")
