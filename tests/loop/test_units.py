"""The verdict of check_loop does not depend on the units of the signals."""

import control
import numpy as np
import pytest

from mor_fit import check_loop
from tests.loop.loops import as_callable, in_units, is_stable, random_loop, unstable_poles

s = control.tf("s")


def share(check):
    return float((check.response.scaled_distance / check.response.scaled_margin).max())


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("kind", ["dense", "samples"])
def test_random_units_change_nothing(seed, kind):
    plant, reduced, controller = random_loop(seed)
    rng, omega = np.random.default_rng(seed), np.geomspace(1e-3, 62, 300)
    checks = []
    for decades in 0, 6:
        y, u = (10 ** rng.uniform(-decades, decades, count) for count in plant.D.shape)
        full = in_units(plant, y, u)
        full = full if kind == "dense" else full.frequency_response(omega)
        others = in_units(reduced, y, u), in_units(controller, u, y)
        checks.append(check_loop(full, *others, unstable_poles=unstable_poles(plant)))
    assert checks[0].certified == checks[1].certified
    assert is_stable(plant, controller) or not checks[1].certified
    assert share(checks[0]) == pytest.approx(share(checks[1]), rel=0.01)


@pytest.mark.parametrize("black_box", [False, True])
def test_loops_that_only_the_plant_couples(black_box):
    plant = control.ss(control.combine_tf([[1 / s, 0.3 / (s + 1)], [0.2 / (s + 2), 1 / s]]))
    model, controller = (control.append(*[control.ss(part)] * 2) for part in (1 / s, 2 + 1 / s))
    shares = []
    for y in np.array([[1, 1], [1, 1e3], [1e-6, 1]]):
        full = in_units(plant, y, np.ones(2))
        others = in_units(model, y, np.ones(2)), in_units(controller, np.ones(2), y)
        full = as_callable(full) if black_box else full
        check = check_loop(full, *others, band=(0.01, 100), unstable_poles=0 if black_box else None)
        assert check.certified
        shares.append(share(check))
    assert shares == pytest.approx([shares[0]] * 3, rel=0.01)


@pytest.mark.parametrize(("peak", "certified"), [(0.97, True), (1.03, False)])
def test_the_best_scales_reach_the_small_gain_theorem(peak, certified):
    # The mode is at 10 rad/s, where the model's loop gain is real and K / (1 + K Pr) = 1000 / 1.5.
    reduced, mode = 5e-4 * s / (s**2 + s + 100), 1.5e-3 * peak * 0.01 * s / (s**2 + 0.01 * s + 100)
    check = check_loop(reduced - mode, reduced, 1000)
    assert check.stable == check.certified == certified
    assert check.critical_frequency == pytest.approx(10, rel=1e-3)


def test_a_resonance_between_samples_near_crossover():
    plant, reduced, controller = random_loop(1364)
    assert not is_stable(plant, controller)
    data = plant.frequency_response(np.geomspace(1e-3, 999, 60))
    assert "height of a resonance" in check_loop(data, reduced, controller).reason
