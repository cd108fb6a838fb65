"""The `bayes-tsm` command: Hydra composes the run from `configs/`, and this file carries it out."""

from __future__ import annotations

import os
import sys
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from bayes_tsm.errors import ModelError, ProblemError, ReliabilityWarning
from bayes_tsm.methods.solve import solve
from bayes_tsm.methods.table import printable

NOT_CONVERGED, BAD_INPUT, MODEL_FAILED, INTERRUPTED = 1, 2, 3, 130

_PACKAGE = Path(__file__).resolve().parent
# A wheel carries the configs inside the package; a checkout has them beside it.
CONFIGS = next(path for path in (_PACKAGE / "configs", _PACKAGE.parent / "configs") if path.is_dir())


def _built(config: DictConfig, key: str) -> Any:
    """Instantiate a config node, and let the user's own mistake through without Hydra's wrapping."""
    try:
        node = config[key]
        if not isinstance(node, DictConfig):
            raise ProblemError(f"{key} must name a config, as in {key}=<name>; see bayes-tsm --help")
        return hydra.utils.instantiate(node, _convert_="all")
    except (HydraException, OmegaConfBaseException) as error:
        cause = error.__cause__ or error
        raise ProblemError(f"{key}: {str(cause).splitlines()[0]}") from cause


def run(config: DictConfig) -> int:
    """Solve, print the table and write `result.json` into Hydra's output folder. Returns the exit code."""
    folder = Path(HydraConfig.get().runtime.output_dir)
    problem, method = _built(config, "problem"), _built(config, "method")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)  # the table says the same
        result = solve(problem, method, seed=config.seed, progress=config.progress)
    print(result)
    result.save(folder / "result.json")
    print(f"\nWrote {folder / 'result.json'}")
    return 0 if result.converged else NOT_CONVERGED


def _exit_code(config: DictConfig) -> int:
    try:
        return run(config)
    except (ProblemError, OmegaConfBaseException, OSError) as error:
        return _complain(error, BAD_INPUT)
    except ModelError as error:
        return _complain(error, MODEL_FAILED)


def _complain(error: object, code: int) -> int:
    lines = [printable(line.expandtabs(2)) for line in str(error).strip().splitlines()]
    print("error:", "\n".join(lines), file=sys.stderr)
    return code


def _expanded(argument: str) -> list[str]:
    """`problem=beam.py` and `problem=beam.py:name` stand for the `file` config with its two keys."""
    key, _, value = argument.partition("=")
    path, _, name = value.rpartition(":") if ".py:" in value else (value, "", "problem")
    if key != "problem" or not path.endswith(".py"):
        return [argument]
    quoted = ["'" + text.replace("'", "\\'") + "'" for text in (path, name)]
    return ["problem=file", f"problem.path={quoted[0]}", f"problem.name={quoted[1]}"]


def main() -> None:
    sys.argv[1:] = [part for argument in sys.argv[1:] for part in _expanded(argument)]
    codes = []

    @hydra.main(config_path=str(CONFIGS), config_name="config", version_base="1.3")
    def job(config: DictConfig) -> None:
        codes.append(_exit_code(config))

    # Hydra then raises its errors instead of printing them, some with a traceback, and exiting with 1.
    with mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1"):
        try:
            job()
        except (HydraException, OmegaConfBaseException, OSError) as error:
            codes.append(_complain(str(error).partition("Config search path")[0], BAD_INPUT))
        except KeyboardInterrupt:
            codes.append(_complain("interrupted", INTERRUPTED))
    sys.exit(max(codes, default=0))
