"""The `bayes-tsm` command: Hydra composes each run from `configs/`."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, redirect_stderr, suppress
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from hydra.core.utils import JobReturn

from bayes_tsm.cli.arguments import for_hydra, intended_folder
from bayes_tsm.cli.exits import BAD_INPUT, RunFailed, RunStopped, fail
from bayes_tsm.cli.job import job
from bayes_tsm.cli.version import version_text
from bayes_tsm.errors import ProblemError

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package; a checkout has them beside it.
CONFIGS = next(path for path in (_PACKAGE / "configs", _PACKAGE.parent / "configs") if path.is_dir())


def _failures_unannounced() -> AbstractContextManager[object]:
    """Hydra prints "Error executing job" before it raises a job's exception, even for a design that is only unsafe."""
    own: Any = vars(JobReturn)["return_value"]

    def quietly(run: JobReturn) -> Any:
        with redirect_stderr(io.StringIO()):
            return own.fget(run)

    return mock.patch.object(JobReturn, "return_value", own.getter(quietly))


def main() -> None:
    sys.exit(_exit_code(sys.argv[1:]))


def _exit_code(arguments: Sequence[str]) -> int:
    if "--version" in arguments:
        print(version_text())
        return 0
    folder = intended_folder(arguments)
    # Hydra then raises its errors instead of printing them, some with a traceback, and exiting with 1.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        if folder is not None:
            with suppress(OSError):
                (folder / "error.txt").unlink()
        sys.argv[1:] = for_hydra(arguments, CONFIGS)
        with _failures_unannounced():
            hydra.main(config_path=str(CONFIGS), config_name="config", version_base="1.3")(job)()
    except (RunFailed, RunStopped) as failure:
        return failure.args[0]
    except SystemExit as ending:
        if ending.code == BAD_INPUT:  # argparse has shown its usage
            return fail(ProblemError(f"the arguments were not understood: {' '.join(arguments)}"), folder)
        raise
    except (Exception, KeyboardInterrupt) as error:
        return fail(error, folder, before_the_run=True)
    return 0


if __name__ == "__main__":
    main()
