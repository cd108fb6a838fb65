"""The `bayes-tsm` command: Hydra composes each run from `configs/`."""

from __future__ import annotations

import os
import sys
from pathlib import Path

import hydra
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from bayes_tsm.cli.exits import BAD_INPUT, INTERRUPTED, RunFailed, complain
from bayes_tsm.cli.job import job

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package; a checkout has them beside it.
CONFIGS = next(path for path in (_PACKAGE / "configs", _PACKAGE.parent / "configs") if path.is_dir())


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
    # Hydra then raises its errors instead of printing them, some with a traceback, and exiting with 1.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        hydra.main(config_path=str(CONFIGS), config_name="config", version_base="1.3")(job)()
    except RunFailed as failure:
        sys.exit(failure.args[0])
    except (HydraException, OmegaConfBaseException, OSError) as error:
        sys.exit(complain(str(error).partition("Config search path")[0], BAD_INPUT))
    except KeyboardInterrupt:
        sys.exit(complain("interrupted", INTERRUPTED))
    sys.exit(0)
