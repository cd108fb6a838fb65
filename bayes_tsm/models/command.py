"""A model that is an external program."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

from bayes_tsm.checks import PathLike, positive, switch
from bayes_tsm.errors import ProblemError, ReliabilityWarning, suggestion
from bayes_tsm.models.case import Case, located
from bayes_tsm.models.model import Model
from bayes_tsm.models.outputs import Reader, checked_reader
from bayes_tsm.models.solver import Solver


class CommandModel(Model):
    """Fills in `template`, runs `command` in a folder of its own, and reads the outputs back.

    command: an argument list, never passed through a shell. It runs inside the new folder.
    template: a text file, a list of them, or a folder that holds the whole case. `{{name}}` becomes a variable's value
        in at most 20 characters, and `{{name:.6e}}` in that format. The placeholders are the model's inputs.
        Of a field, `{{E[3]}}` is one point's value, and `{{E}}` all of them. A line with `{{#}}`, the point's number
        from 1, is written once for each point.
    outputs: `{name: (file, pattern)}`, where the one group of the pattern's last match is the number and the
        solver's own output is in "solver.log"; or a function of the folder that returns a number, an array or a dict
        of them.
    files: further files and folders, copied in under their own names. A template inside one is filled in its place.
    timeout: in seconds; then the solver and every process that it started are killed.
    folder: where the runs' folders are made; by default the system's temporary folder.
    keep: keep the folders of good runs too. A failed run's folder is always kept.
    seed_input: the placeholder that gets each call's seed.

    A relative path is looked for in the working folder, and then beside the Python file that states the model.
    """

    def __init__(
        self,
        command: Sequence[PathLike],
        *,
        template: PathLike | Sequence[PathLike],
        outputs: Reader,
        files: Sequence[PathLike] = (),
        timeout: float | None = None,
        folder: PathLike | None = None,
        keep: bool = False,
        on_failure: str = "stop",
        retries: int = 2,
        noise: str = "auto",
        seed_input: str | None = None,
    ) -> None:
        templates = [template] if isinstance(template, str | os.PathLike) else template
        for name, items in (("command", command), ("template", templates), ("files", files)):
            if not isinstance(items, list | tuple) or not all(isinstance(item, str | os.PathLike) for item in items):
                example = ", such as ['ccx', 'job']" if name == "command" else ""
                raise ProblemError(f"{name} must be a list of strings or paths{example}, not {items!r}")
            if not items and name != "files":
                raise ProblemError(f"{name} must not be empty")
        root = None if folder is None else Path(folder).absolute()
        case = Case.of(templates, files, root, seed_input)
        program, *arguments = (os.fspath(part) for part in command)
        solver = Solver(
            command=(_program(program, case), *arguments),
            case=case,
            outputs=checked_reader(outputs),
            timeout=None if timeout is None else positive("timeout", timeout),
            root=root,
            keep=switch("keep", keep),
            seed_input=seed_input,
        )
        super().__init__(
            solver,
            inputs=[name for name in case.names if name != seed_input],
            vectorized=False,
            on_failure=on_failure,
            retries=retries,
            noise=noise,
            seed_input=seed_input,
        )
        if seed_input is not None and seed_input not in case.names:
            raise ProblemError(f"seed_input {seed_input!r} names no placeholder; {suggestion(seed_input, case.names)}")


def warn_of_edited_templates(models: Iterable[Model]) -> None:
    """A model reads its templates when it is made. In a notebook it often outlives an edit of them."""
    for model in models:
        for template in model.function.case.templates.values() if isinstance(model.function, Solver) else ():
            if template.source.is_file() and not template.is_current:
                warnings.warn(
                    f"{template.source} has changed since its CommandModel was made, which still runs the old text. "
                    "Make the model again to use the new one.",
                    ReliabilityWarning,
                    stacklevel=2,
                )


def _program(program: str, case: Case) -> str:
    """A bare name is for the PATH, and a path that stays relative is taken inside the run's folder."""
    if not os.path.dirname(program) or Path(program) in {*case.nested, *case.templates}:
        return program
    if (found := located(program)) is None:
        return program if Path(program) in case.copies else os.path.abspath(program)
    # A case's script often changes into its own folder, which must not be the user's original.
    place = case.place_of(found)
    return os.path.abspath(found) if place is None else os.path.join(os.curdir, place)
