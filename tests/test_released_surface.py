"""Programs depend on every line of released_surface.txt.

`python -m tests.test_released_surface` appends the new ones, and prints the entry for SEALS that protects them.
"""

import hashlib
import inspect
from pathlib import Path

import pytest
from omegaconf import OmegaConf

import bayes_tsm as tsm
from bayes_tsm.cli.main import CONFIGS

RELEASED = Path(__file__).with_name("released_surface.txt")
# The number of lines at each release, and their digest. Add entries; never change one.
SEALS = {876: "b435665248572b24", 1430: "4a1d5238978003ba", 1526: "f7d1632155b6afe1", 1532: "ce8dd0675598ca80"}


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
                if callable(routine := getattr(kind, member, None)) and inspect.isroutine(routine):
                    yield from parameters(f"{name}.{member}", routine)


def surface():
    for package in (tsm, tsm.acquisition, tsm.benchmarks, tsm.report, tsm.rules, tsm.surrogates):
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


def digest(lines):
    return hashlib.sha256("\n".join(lines).encode()).hexdigest()[:16]


def test_no_line_has_been_dropped_from_the_list_and_every_line_is_sealed():
    lines = RELEASED.read_text().splitlines()
    assert {count: digest(lines[:count]) for count in SEALS} == SEALS
    assert len(lines) == max(SEALS)


def test_nothing_is_public_without_being_listed():
    assert sorted(set(surface()) - released()) == []


def test_all_that_was_released_is_still_there():
    assert sorted(released() - set(surface())) == []


@pytest.mark.parametrize("count", SEALS)
def test_no_released_call_needs_a_new_argument(count):
    old, now = set(RELEASED.read_text().splitlines()[:count]), set(surface())
    arguments = {line.partition(")")[0] + ")" for line in now - old if "(" in line and line.partition("(")[0] in old}
    assert [argument for argument in arguments if f"{argument} optional" not in now] == []


if __name__ == "__main__":
    lines = RELEASED.read_text().splitlines() + sorted(set(surface()) - released())
    RELEASED.write_text("".join(f"{line}\n" for line in lines))
    print(f'{len(lines)}: "{digest(lines)}"')
