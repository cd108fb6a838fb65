"""Programs depend on every line of released_surface.txt. `python -m tests.test_released_surface` adds new ones."""

import inspect
from pathlib import Path

from omegaconf import OmegaConf

import bayes_tsm as tsm
from bayes_tsm.cli.main import CONFIGS

RELEASED = Path(__file__).with_name("released_surface.txt")


def parameters(name, function):
    """A line for each way to pass an argument, and one if it may be left out."""
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name != "self":
            position = f" at {place}" if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else ""
            yield f"{name}({parameter.name}){position}"
            if parameter.default is not parameter.empty:
                yield f"{name}({parameter.name}) optional"


def members(name, kind):
    for own in (base for base in kind.__mro__ if base.__module__.startswith("bayes_tsm")):
        for member in {*vars(own), *vars(own).get("__annotations__", ())}:
            if not member.startswith("_"):
                yield f"{name}.{member}"
                if inspect.isroutine(getattr(kind, member, None)):
                    yield from parameters(f"{name}.{member}", getattr(kind, member))


def surface():
    for package in (tsm, tsm.acquisition, tsm.benchmarks, tsm.report, tsm.surrogates):
        for short in package.__all__:
            name, value = f"{package.__name__}.{short}".removeprefix("bayes_tsm."), getattr(package, short)
            yield name
            if inspect.isclass(value):
                yield from members(name, value)
            if inspect.isfunction(value) or inspect.isfunction(getattr(value, "__init__", None)):
                yield from parameters(name, value)
    for path in CONFIGS.rglob("*.yaml"):
        for key in OmegaConf.to_container(OmegaConf.load(path)):
            yield f"config {path.relative_to(CONFIGS).with_suffix('').as_posix()}: {key}"


def released():
    return set(RELEASED.read_text().splitlines())


def test_all_that_was_released_is_still_there():
    assert sorted(released() - set(surface())) == []


def test_no_released_call_needs_a_new_argument():
    old, now = released(), set(surface())
    arguments = {line.partition(")")[0] + ")" for line in now - old if "(" in line and line.partition("(")[0] in old}
    assert [argument for argument in arguments if f"{argument} optional" not in now] == []


if __name__ == "__main__":
    RELEASED.write_text("".join(f"{line}\n" for line in sorted(released() | set(surface()))))
