"""A number reaches the solver intact, and comes back intact."""

import contextlib
import re

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import bayes_tsm as tsm
from bayes_tsm.models.outputs import last_number, read_outputs
from bayes_tsm.models.template import written

FLOATS = st.floats(allow_nan=False, allow_infinity=False, allow_subnormal=False)
MANY = settings(max_examples=200)
DIGITS = r"s = +([-+.\dE]+)"


@MANY
@given(FLOATS)
@example(3.123456789012345e-05)
@example(-0.00012345678901234567)
@example(-1.7976931348623157e308)
def test_a_plain_number_has_at_most_20_characters_and_all_the_digits_that_fit(value):
    text = written(value)
    assert len(text) <= 20
    assert float(text) == pytest.approx(value, rel=1e-12, abs=0)
    assert float(text) == value or len(repr(value)) > 20


@given(st.integers(-(10**15), 10**15))
def test_a_whole_number_is_written_as_an_integer(number):
    assert written(float(number)) == written(float(number), "d") == str(number)


@MANY
@given(st.floats(-1e7, 1e7), st.sampled_from(["8.2f", "<8.1f", "08.3f", "+8.1e", "8.2E", "#8.4g"]))
def test_a_field_has_its_width_or_is_refused(value, specification):
    if len(format(value, specification)) == 8:
        assert written(value, specification) == format(value, specification)
    else:
        with pytest.raises(ValueError, match="does not fit 8 columns"):
            written(value, specification)


@pytest.mark.parametrize(
    ("value", "specification", "text"),
    [(1 / 3, "10", "0.33333333"), (350.0, "8", "   350.0"), (12.0, "5d", "   12"), (-0.5, "1.3e", "-5.000e-01")],
)
def test_formats(value, specification, text):
    assert written(value, specification) == text


def test_a_bare_width_does_not_round_a_number_away():
    with pytest.raises(ValueError, match="with 6 digits"):
        written(-1.23456789e-5, "8")


@MANY
@given(
    st.lists(FLOATS.filter(lambda value: abs(value) < 1e300), min_size=1, max_size=3),
    st.sampled_from(["", ".6E", ".3f", "g"]),
    st.sampled_from(["E", "D"]),
    st.sampled_from(
        [r"(\S+)", r"([\d.]+)", r"(-?\d+\.\d+)", r"(\d+)", r".*?(\d\S*)", r".*(\d+\.?\d*)", r"([-.\dE]+) m"]
    ),
)
def test_any_pattern_gives_the_last_number_or_fails(values, specification, letter, group):
    texts = [format(value, specification) for value in values]
    log = "".join(f"s = {text.replace('E', letter)} m\n" for text in texts)
    try:
        found = last_number(log, f"s = {group}", "log")
    except tsm.ModelError:
        assert group != r"(\S+)"
    else:
        assert found == float(texts[-1])


@pytest.mark.parametrize(
    ("text", "pattern", "whole"),
    [
        ("s = 1.5E+02", r"s = ([\d.]+)", "1.5E+02"),
        ("s = 1.5D-02", r"s = ([-+.\dE]+)", "1.5D-02"),
        ("s = 1.5-102", r"s = ([\d.]+)", "1.5-102"),
        ("s = 1.5E+102", r"s = (\d\.\dE.\d\d)", "1.5E+102"),
        ("s = 1.e5", r"s = (\d+)", "1.e5"),
        ("s = 3.75", r"s = (\d+)", "3.75"),
        ("s = -3.75", r"s\D*([\d.]+)", "-3.75"),
        ("s = 123.75", r"s.*(\d+\.\d+)", "123.75"),
        ("s = 1.5E-03", r"(\d+)$", "1.5E-03"),
        ("s = 1.5E-03", r".*(\d+)", "1.5E-03"),
        ("s = 1.#INF", r"s = ([\d.]+)", "1.#INF"),
    ],
)
def test_a_number_that_the_pattern_cuts_is_a_failure(text, pattern, whole):
    with pytest.raises(tsm.ModelError, match=re.escape(f"out of '{whole}'")):
        last_number(text, pattern, "log")


@pytest.mark.parametrize("last", ["*********", " NaN", " -nan(ind)", " -Infinity", " +inf"])
@pytest.mark.parametrize(
    ("line", "pattern"),
    [
        ("s ={}\n", DIGITS),
        ("s ={}\n", r"s =\s*(\S+)"),
        ("  7 {}\n", r"^ +\d+ +([\d.]+)$"),
        ("s\n{}\n", r"s\n +([\d.]+)"),
    ],
)
def test_a_last_line_without_a_number_is_a_failure(line, pattern, last, tmp_path):
    (tmp_path / "log").write_text(line.format(last) + line.format(" 1.5") + "done\n")
    assert read_outputs({"s": ("log", pattern)}, tmp_path) == {"s": 1.5}
    (tmp_path / "log").write_text(line.format(" 1.5") + line.format(last) + "done\n")
    with pytest.raises(tsm.ModelError, match=r"no number|an output is"):
        read_outputs({"s": ("log", pattern)}, tmp_path)


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        (" 1 0.5 2.5 3.5\n 2" + "*" * 36, r"^ \d +\S+ +\S+ +(\S+)$"),
        ("s = 1.5 at node 3\ns = ****** at node 12", r"s\D*([\d.]+)"),
        ("s = 1.5\ns = -2.5", r"s = ([\d.]+)"),
    ],
)
def test_no_other_number_stands_in_for_the_last(text, pattern):
    with pytest.raises(tsm.ModelError, match=r"later line|passes over"):
        last_number(text, pattern, "log")


@pytest.mark.parametrize(
    ("text", "pattern", "value"),
    [
        ("s = NaN\ns = ****\ns = 2.5\n*** INFO: done ***\nresidual = NaN\n", DIGITS, 2.5),
        ("2.5\n*** finished ***\n" + "*" * 60, r"([\d.]+)", 2.5),
        ("node 25 1.5\nnode 26 NaN\nnode 27 -1E3\n", r"node 25 (\S+)", 1.5),
        ("2.5\n2031-01-02\n", r"^([\d.]+)$", 2.5),
        ("** norm (inf) ** = 2.5", r"norm\D*([\d.]+)", 2.5),
        ("It took 12. Then 3 deg.", r"took (\d+)", 12),
        ("s = 2.5deg", r"s = ([\d.]+)", 2.5),
        ("u = -2.5", r"u = -?([\d.]+)", 2.5),
        ("u-----2.5", r"u\D*([\d.]+)", 2.5),
        ("s11=2.5,3.5", r"s11=([\d.]+)", 2.5),
        (" 1.5E+02-2.5E+01", r"^ (\d\.\d+E[-+]\d+)", 150),
        (" 1.5E+02-2.5E+01", r"(-\d\.\d+E[-+]\d+)$", -25),
        ("  101250.5", r"^.{5}(.{5})", 250.5),
        ("s = 0.15-101", r"s = (\S+)", 0.15e-101),
    ],
)
def test_a_good_number_is_not_mistaken_for_a_bad_one(text, pattern, value):
    assert last_number(text, pattern, "log") == value


@MANY
@given(
    st.sampled_from(["7.", "7.25", "-7.25", ".25", "12.5"]),
    st.integers(-30, 30).filter(bool),
    st.sampled_from([" m", "", ".", ",4"]),
    st.sampled_from([r"s = ([-\d.]*\d)", r"s = (-?\d*\.\d*)", r"(\d+)(?:\D*|,4)$", r"s = (\S+?[-+]\d)", r"s = (.{4})"]),
)
def test_nastrans_short_form_is_read_whole_or_fails(mantissa, exponent, end, pattern):
    text, value = f"s = {mantissa}{exponent:+}", float(f"{mantissa}e{exponent}")
    assert last_number(text, r"s = (\S+)", "log") == value
    if "{4}" not in pattern or len(mantissa) == 4:  # columns may cut anywhere else
        with contextlib.suppress(tsm.ModelError):
            assert last_number(text + end, pattern, "log") == value


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        ("s = 2.5\ns = 7.25-4", r"s = ([\d.]+)$"),
        ("s = 1.2345-32.3456-3", r"s = ([\d.]+)"),
        ("s = 1.5-12.5", r"(\d\.\d)$"),
        ("s = 10-20", r"s = (\S+)"),
    ],
)
def test_what_only_resembles_a_whole_number_in_the_short_form_fails(text, pattern):
    with pytest.raises(tsm.ModelError):
        last_number(text, pattern, "log")


@MANY
@given(st.integers(-9, 9), st.integers(-20, 20), st.sampled_from(["8", "<8", "08", "+8", "*>8", "8.0e", "8.3"]))
def test_a_real_in_a_field_has_a_decimal_point(digit, exponent, specification):
    value = float(f"{digit}e{exponent}")
    text = written(value, specification)
    assert (len(text), "." in text, float(text.strip("*"))) == (8, True, value)


def test_a_plain_number_with_an_exponent_has_a_point_that_json_reads():
    assert (written(1e-5), written(-3e20), written(1e-5, "g")) == ("1.0e-05", "-3.0e+20", "1e-05")
