"""check_loop with plants that are samples, callables or large sparse models."""

import control
import numpy as np
import pytest
import scipy.sparse

from mor_fit import Descriptor, check_loop
from tests.loop.loops import as_callable, is_stable, random_loop, unstable_poles

s = control.tf("s")
LAG = 1 / (s + 1)
OMEGA = np.geomspace(1e-2, 1e3, 300)


def samples(system, omega=OMEGA):
    return control.ss(system).frequency_response(omega)


def whole_band(plant):
    return 1e-3, np.pi / plant.dt if plant.dt else 1e3


@pytest.mark.parametrize("seed", range(60))
def test_a_callable_gets_the_verdict_of_its_matrices(seed):
    plant, reduced, controller = random_loop(seed)
    truth = check_loop(plant, reduced, controller)
    known = {"dt": plant.dt, "unstable_poles": unstable_poles(plant)}
    check = check_loop(as_callable(plant), reduced, controller, band=whole_band(plant), **known)
    assert check.stable is None
    assert check.certified == truth.certified
    assert check.nu_gap == pytest.approx(truth.nu_gap, rel=0.02)


def test_samples_of_an_unstable_loop_do_not_certify_it():
    tried = 0
    for seed in range(300):
        plant, reduced, controller = random_loop(seed)
        if is_stable(plant, controller) or not is_stable(reduced, controller):
            continue
        tried += 1
        for count in (25, 50, 100):
            data = samples(plant, np.geomspace(1e-3, 0.999 * whole_band(plant)[1], count))
            check = check_loop(data, reduced, controller, unstable_poles=unstable_poles(plant))
            assert not check.certified, (seed, count)
    assert tried > 40


@pytest.mark.parametrize("reduced", [LAG, 1 / (s - 1), 1 / s, 1 / s**2, 1 / (s**2 + 2)])
def test_good_samples_certify_and_state_their_assumptions(reduced):
    plant, controller = reduced / (s / 200 + 1), 10 * (s + 1) / (s + 5)
    check = check_loop(samples(plant), reduced, controller)
    assert check.certified
    assert check.stable is None
    assert check.nu_gap == pytest.approx(check_loop(plant, reduced, controller).nu_gap, rel=1e-2)
    text = " ".join(check.assumptions)
    assert f"has {unstable_poles(reduced)} unstable pole" in text
    assert "below 0.01 or above 1000 rad/s" in text
    assert "Assuming" in str(check)


def test_the_stated_number_of_unstable_poles_decides():
    data = samples(LAG + 1e-3 / (s - 2))
    assert check_loop(data, LAG, 1, unstable_poles=0).certified
    check = check_loop(data, LAG, 1, unstable_poles=1)
    assert (check.certified, check.nu_gap) == (False, 1)


def test_the_winding_number_makes_up_for_a_pole_that_has_crossed_the_axis():
    data = samples(100 / (2 * s - 1), np.r_[0, np.geomspace(1e-2, 1e4, 200)])
    check = check_loop(data, 100 / (2 * s + 1), 1, unstable_poles=1)
    assert check.certified
    assert check.nu_gap == pytest.approx(200 / 10001)
    assert not check_loop(data, 100 / (2 * s + 1), 1, unstable_poles=0).certified


def test_an_integrator_that_the_model_lacks():
    check = check_loop(lambda s: np.divide(1, s + 0j), 1 / (s + 0.1), 1, band=(0, 1e3))
    assert check.certified
    assert check.nu_gap == pytest.approx(0.1 / np.sqrt(1.01), rel=1e-4)


@pytest.mark.parametrize("count", [1, 2, 5, 10])
def test_a_few_samples_certify_nothing(count):
    check = check_loop(samples(LAG, np.geomspace(1e-2, 1e3, count)), LAG, 3)
    assert not check.certified
    assert "too sparse" in check.reason


def test_a_resonance_between_samples_is_known_by_its_flanks():
    centre = np.sqrt(OMEGA[200] * OMEGA[201])
    plant = LAG - 3e-4 * centre * s / (s**2 + 2e-5 * centre * s + centre**2)
    assert not is_stable(plant, control.tf(1, 1))
    check = check_loop(samples(plant), LAG, 1)
    assert check.nu_gap < 0.02
    assert not check.certified
    assert "too sparse to tell the height of a resonance" in check.reason
    check = check_loop(as_callable(control.ss(plant)), LAG, 1, band=(1e-2, 1e3))
    assert not check.certified
    assert check.critical_frequency == pytest.approx(centre, rel=1e-3)


def test_samples_must_cover_the_crossover():
    check = check_loop(samples(LAG, np.geomspace(1e-2, 3, 100)), LAG, 20)
    assert not check.certified
    assert "crosses over between 3 and inf" in check.reason


@pytest.mark.parametrize("omega", [OMEGA, np.linspace(0, 100, 5000), np.linspace(1e-3, 100, 2000)])
def test_noise_and_even_spacing_do_not_stand_in_the_way(omega):
    noise = 0.01 * np.random.default_rng(0).normal(size=(len(omega), 2)) @ [1, 1j]
    assert check_loop(control.frd(LAG(1j * omega) * (1 + noise), omega), LAG, 5).certified


@pytest.mark.parametrize(("gain", "certified"), [(0.7, True), (1.7, False)])
def test_a_delay(gain, certified):
    # The loop with e^(−2s) / (s + 1) is stable up to a gain of 1.52.
    reduced = control.tf(*control.pade(2, 6)) * LAG
    check = check_loop(lambda s: np.exp(-2 * s) / (s + 1), reduced, gain, band=(0.01, 50))
    assert check.certified == certified


@pytest.mark.parametrize(("integral_gain", "certified"), [(0.5, True), (5, False)])
def test_an_ideal_pid(integral_gain, certified):
    plant, pid = LAG**3 / (s / 50 + 1), 2 + integral_gain / s + 0.5 * s
    for source, band in ((samples(plant), None), (as_callable(control.ss(plant)), (1e-2, 1e3))):
        check = check_loop(source, LAG**3, pid, band=band)
        assert check.certified == certified
        assert "Above 1000 rad/s, the distance" in " ".join(check.assumptions)


def test_a_discrete_callable_needs_its_dt():
    reduced = control.tf(1, [1, -0.5], 0.1)
    assert check_loop(lambda z: 1 / (z - 0.5) + 0.01 / z, reduced, 0.5, dt=0.1).certified
    with pytest.raises(ValueError, match=r"pass dt=0\.1"):
        check_loop(lambda z: 1 / (z - 0.5), reduced, 0.5, band=(0, 10))


@pytest.mark.parametrize(("residue", "certified"), [(1e-3, True), (-0.3, False)])
def test_a_large_sparse_plant(residue, certified):
    rates = np.geomspace(1e2, 1e3, 2500)
    A = scipy.sparse.block_diag([[[-1]], [[-0.02, 30], [-30, -0.02]], scipy.sparse.diags(-rates)])
    B, C = np.r_[1, 1, 0, rates], np.r_[1, residue, 0, np.full(2500, 1e-6)]
    check = check_loop(Descriptor(A, B, C), LAG, 2)
    assert check.certified == certified
    assert check.stable is None
    assert check.critical_frequency == pytest.approx(30, rel=0.01)
    assert check.response.omega.size < 250
    assert not any("not evaluated" in assumption for assumption in check.assumptions)


@pytest.mark.parametrize("plant", [1 / s, 1 / s**2, 1 / (s**2 + 1)])
def test_a_closed_loop_pole_on_the_axis_gets_a_verdict(plant):
    for source, band in ((samples(plant), None), (lambda s: plant(s, warn_infinite=False), (1, 9))):
        with np.errstate(divide="ignore", invalid="ignore"):
            check = check_loop(source, plant, 0, band=band)
        assert (check.certified, check.margin) == (False, 0)
