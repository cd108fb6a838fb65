"""The `bayes-tsm` command: Hydra composes each run from `configs/`."""

from __future__ import annotations

import os
import sys
from pathlib import Path

import hydra
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from bayes_tsm.cli.exits import BAD_INPUT, INTERRUPTED, RunFailed, complain
from bayes_tsm.cli.from_file import path_and_name
from bayes_tsm.cli.job import job
from bayes_tsm.errors import ProblemError

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package; a checkout has them beside it.
CONFIGS = next(path for path in (_PACKAGE / "configs", _PACKAGE.parent / "configs") if path.is_dir())


def _expanded(argument: str) -> list[str]:
    """`problem=beam.py`, `problem=beam.py:name` and lists of those stand for the `file` config with its keys."""
    key, _, value = argument.partition("=")
    if key != "problem":
        return [argument]
    path, name = path_and_name(value)
    references = [value] if "," not in name and os.path.isfile(os.path.expanduser(path)) else value.split(",")
    are_files = [path_and_name(reference)[0].endswith(".py") for reference in references]
    if not any(are_files):
        return [argument]
    if not all(are_files):
        raise ProblemError(f"{argument}: there is no such file, and a sweep takes either benchmarks or files, not both")
    if len(references) > 1:  # each keeps its name, since a second list would be crossed with the first
        return ["problem=file", f"problem.path={','.join(map(_quoted, references))}"]
    return ["problem=file", f"problem.path={_quoted(path)}", f"problem.name={_quoted(name)}"]


def _quoted(text: str) -> str:
    return "'" + text.replace("'", "\\'") + "'"


def main() -> None:
    # Hydra then raises its errors instead of printing them, some with a traceback, and exiting with 1.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        sys.argv[1:] = [part for argument in sys.argv[1:] for part in _expanded(argument)]
        hydra.main(config_path=str(CONFIGS), config_name="config", version_base="1.3")(job)()
    except RunFailed as failure:
        sys.exit(failure.args[0])
    except (ProblemError, HydraException, OmegaConfBaseException, OSError) as error:
        sys.exit(complain(str(error).partition("Config search path")[0], BAD_INPUT))
    except KeyboardInterrupt:
        sys.exit(complain("interrupted", INTERRUPTED))
    sys.exit(0)
