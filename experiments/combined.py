"""The common checks of tests/combined with other seeds, and with the features and pairs that are too slow for a test.

    python experiments/combined.py [first_seed count]

Each seed covers every pair of features twice: over all methods, and with AdaptiveTSM alone. Cases are kept, so several
processes can share the work. The exit code is 1 if any case is wrong.
"""

import hashlib
import json
import sys
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path

from common import RUNS, publish

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT))  # the tests are not installed

from tests.combined.checks import check  # noqa: E402
from tests.combined.covering import covering_cases, limit_cases  # noqa: E402
from tests.combined.features import ESTIMATORS, METHODS  # noqa: E402

FIRST_SEED, COUNT = 1, 2  # the test has seed 0
ENDINGS = ("right", "refused", "not converged", "wrong")
CHECKS = b"\0".join(path.read_bytes() for path in sorted((ROOT / "tests" / "combined").glob("*.py")))


def outcome(case):
    """How the case ended, what was wrong, and the processor time."""
    path = RUNS / f"combined-{hashlib.sha256(CHECKS + f'{case} {case.seed}'.encode()).hexdigest()[:16]}.json"
    if not path.exists():
        start = time.process_time()
        with tempfile.TemporaryDirectory() as folder:
            try:
                ending, fault = check(case, Path(folder))[0], ""
            except Exception as error:
                ending, fault = "wrong", " ".join(f"{type(error).__name__}: {error}".split())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps([ending, fault, time.process_time() - start]))
    return json.loads(path.read_text())


def cases_of(seed):
    return [*covering_cases(seed, slow=True), *covering_cases(seed, True, "AdaptiveTSM"), *limit_cases(seed, slow=True)]


def main(first_seed=FIRST_SEED, count=COUNT):
    tallies, faults = defaultdict(Counter), []
    for case in (case for seed in range(first_seed, first_seed + count) for case in cases_of(seed)):
        ending, fault, seconds = outcome(case)
        print(f"{ending}: {case}", file=sys.stderr, flush=True)
        for name in (*case.names, "all"):
            tallies[name].update({ending: 1, "seconds": seconds})
        faults += [(case, case.seed, fault)] if fault else []
    rows = [
        (name, *(tallies[name][ending] for ending in ENDINGS), f"{tallies[name]['seconds']:.0f}")
        for name in (*METHODS, *ESTIMATORS, "all")
    ]
    publish("combined", ["cases with", *ENDINGS, "s"], rows)
    publish("combined_faults", ["case", "seed", "what is wrong"], faults)
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
