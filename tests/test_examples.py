import functools
import itertools
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import bayes_tsm as tsm

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed (Debian: apt-get install calculix-ccx)")
def test_the_calculix_beam_solves_in_few_runs_and_an_independent_analysis_agrees():
    result, checks = runpy.run_path(str(EXAMPLES / "calculix" / "beam.py"))["main"]()
    assert result.converged
    assert result.calls <= 100
    for name, check in checks.items():
        assert check.beta == pytest.approx(result.beta[name], abs=0.03)
    load = stats.gumbel_r(2730, 467.8).isf(stats.norm.sf(3))
    assert result.design["root"] == pytest.approx((6 * load * 600 / (20 * 280)) ** 0.5, rel=0.05)  # beam theory


@pytest.mark.skipif(not (shutil.which("ccx") and shutil.which("gmsh")), reason="Gmsh or CalculiX is not installed")
def test_a_plate_that_is_meshed_anew_in_each_call_is_as_safe_as_it_is_said_to_be():
    result, sampled = runpy.run_path(str(EXAMPLES / "remeshed_plate" / "plate.py"))["main"]()
    low, high = result.beta_interval["stress"]
    assert result.status == "converged"
    assert sampled >= 2.95
    assert low - 0.02 <= sampled <= high + 0.02  # the error of so few meshes


def driver_currents(R1, R2, Re=150.0, supply=12.0, gain=200.0):
    """The LED's and the supply's, in mA, by Ebers and Moll's equations at 27 degrees."""
    source, resistance, led = supply * R2 / (R1 + R2), R1 * R2 / (R1 + R2), 0.01
    for _ in range(4):
        led = (source - 0.025865 * np.log(led / 1e-14)) / (Re + (Re + resistance) / gain)
    return 1000 * led, 1000 * (led + (supply - source + resistance * led / gain) / R1)


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_the_front_of_the_led_driver_is_that_of_enumerating_its_resistors(tmp_path):
    example = runpy.run_path(str(EXAMPLES / "ngspice" / "driver.py"))
    results = example["main"](tmp_path / "front.png")
    # Twice the usual scatter, with weights, reaches an index of 4 to about 0.01.
    u = 2 * stats.norm.ppf(stats.qmc.Sobol(5, rng=0).random_base2(16) + 2.0**-31)
    weights, spread = 2**5 * np.exp(-3 / 8 * (u**2).sum(1)), np.sqrt(np.log1p(0.3**2))
    (upper, lower, emitter), gain = 1 + u.T[:3] * 0.05 / 3, 200 * np.exp(spread * u[:, 3] - spread**2 / 2)

    @functools.cache
    def beta(R1, R2):
        led, _ = driver_currents(R1 * upper, R2 * lower, 150 * emitter, 12 + 0.2 * u[:, 4], gain)
        return stats.norm.isf(min(np.mean(weights * (led < 10)), 1))

    pairs = itertools.product(*(example["problem"].variables[name].mean.values for name in ("R1", "R2")))
    bright = sorted((driver_currents(*pair)[1], pair) for pair in pairs if driver_currents(*pair)[0] > 10)
    for target, result in zip((2, 3, 4), results, strict=True):
        cost, pair = next((cost, pair) for cost, pair in bright if beta(*pair) >= target)
        assert (result.status, tuple(result.design.values())) == ("converged", pair)
        assert result.choices == {"upper": f"{pair[0] / 1000:g}k", "lower": f"{pair[1] / 1000:g}k"}
        assert result.cost == pytest.approx(cost, rel=1e-4)
        assert result.beta["brightness"] == pytest.approx(beta(*pair), abs=0.05)
    assert results[0].calls <= 150
    assert (tmp_path / "front.png").read_bytes().startswith(b"\x89PNG")


def test_a_file_of_test_results_becomes_a_design():
    problem = runpy.run_path(str(EXAMPLES / "coupons.py"))["problem"]
    result = tsm.solve(problem)
    assert tsm.assess(problem, result.design)["rupture"].beta == pytest.approx(3, abs=0.04)
