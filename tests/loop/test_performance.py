"""LoopCheck.performance, against closed forms and python-control."""

import pickle

import control
import numpy as np
import pytest

from mor_fit import FitWarning, check_loop, read_model, reduce
from tests.loop.loops import in_units

s = control.tf("s")
MODEL = 1 / (s + 1) ** 2
PLANT = MODEL / (s / 10 + 1) + 0.3 / (s**2 + 0.1 * s + 400)
PI = 3 + 1 / s
MARGINS = ["gain_margin", "phase_margin", "crossover"]


def row(check, loop="full"):
    return {name: float(value) for name, value in check.performance.sel(loop=loop).items()}


def expected(loop_gain):
    gain, phase, _, crossover = control.margin(loop_gain)
    S = control.ss(control.feedback(1, loop_gain))
    peaks = [control.linfnorm(S - shift)[0] for shift in (0.5, 0, 1)]
    values = gain, phase, crossover, 1 / peaks[0], *peaks[1:]
    return dict(zip([*MARGINS, "disk_margin", "peak_S", "peak_T"], values, strict=True))


@pytest.mark.parametrize(
    ("plant", "model", "controller"),
    [
        (PLANT, MODEL, PI),
        (PLANT, MODEL, PI + 0.3 * s),
        (10 / (s - 1) / (s + 10), 1 / (s - 1), control.tf(2, 1)),  # the gain margin is at DC
        (control.tf(1, [1, -0.5], 0.1), control.tf(1, [1, -0.6], 0.1), control.tf(1, 1, 0.1)),
        (MODEL / s, MODEL / s, control.tf(1e-6, 1)),  # it crosses over far below its poles
    ],
)
@pytest.mark.filterwarnings("ignore:stability_margins")
def test_one_loop(plant, model, controller):
    check = check_loop(plant, model, controller)
    for loop, system in {"full": plant, "reduced": model}.items():
        wanted = expected(system * controller)
        if system.dt:  # python-control misses the crossing at Nyquist's frequency
            wanted["gain_margin"] = -1 / system(-1).real
        assert row(check, loop) == pytest.approx(wanted, rel=1e-4)


def test_samples_and_callables():
    for plant in PLANT.frequency_response(np.geomspace(0.01, 100, 3000)), lambda s: PLANT(s):
        check = check_loop(plant, MODEL, PI, band=(0.01, 100), unstable_poles=0)
        found, wanted = (row(pickle.loads(pickle.dumps(check))), expected(PLANT * PI))
        assert found == pytest.approx(wanted, rel=1e-3)


def test_a_delay_takes_phase():
    def plant(s):
        return np.exp(-0.5 * s) / (s + 1)

    model = reduce(plant, 1, band=(0.01, 30), delay=0.5)
    check = check_loop(model, model, 1 + 1 / s)  # the loop gain is exp(−s / 2) / s
    for loop in "full", "reduced":
        found = [row(check, loop)[name] for name in MARGINS]
        assert found == pytest.approx([np.pi, 90 - np.degrees(0.5), 1], rel=1e-3)


@pytest.mark.parametrize("unit", [1, 1e6])
def test_the_spinning_satellite_is_fragile_only_in_both_loops_at_once(unit):
    plant = control.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], 0)
    y, u = np.array([1, unit]), np.ones(2)
    scaled = in_units(plant, y, u)
    found = row(check_loop(scaled, scaled, np.diag(1 / y)))
    assert [found["phase_margin"], found["crossover"]] == pytest.approx([90, 1], rel=1e-4)
    disk = control.disk_margins(plant, np.geomspace(1e-3, 100, 300))[0]
    assert found["disk_margin"] == pytest.approx(disk, rel=1e-3)
    T = control.feedback(scaled * np.diag(1 / y), np.eye(2))
    assert found["peak_T"] == pytest.approx(control.linfnorm(T)[0], rel=1e-4)


def test_two_actuators_make_one_loop(data_file):
    plant, K = (read_model(data_file(f"plants/hdd_dual_{k}.npz")) for k in ("plant", "controller"))
    peak = control.linfnorm(control.feedback(1, plant * K))[0]
    assert row(check_loop(plant, plant, K))["peak_S"] == pytest.approx(peak, rel=1e-3)


def test_an_unstable_loop_has_no_disk_margin():
    check = check_loop(PLANT, MODEL, 40)
    assert row(check)["gain_margin"] == pytest.approx(control.margin(40 * PLANT)[0], rel=1e-4)
    assert [row(check)[name] for name in ("disk_margin", "peak_S")] == [0, np.inf]
    assert row(check, "reduced")["disk_margin"] > 0


@pytest.mark.parametrize("count", [1, 3, 100])
def test_figures_of_a_loop_that_may_be_unstable_come_with_a_warning(count):
    check = check_loop(PLANT.frequency_response(np.geomspace(0.1, 100, count)), MODEL, 40)
    with pytest.warns(FitWarning, match="unless it is stable"):
        assert row(check, "reduced")["gain_margin"] == np.inf


def test_static_loops():
    assert row(check_loop(control.tf(1, 1), control.tf(1, 1), 1))["disk_margin"] == np.inf
    found = row(check_loop(PLANT, MODEL, 0))
    assert list(found.values()) == pytest.approx([np.inf, np.inf, np.nan, 2, 1, 0], nan_ok=True)
