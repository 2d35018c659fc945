"""Fixed samples: exact, noisy and sparse."""

import control
import numpy as np
import pytest

import mor_fit
from benchmarks_slicot import measures
from mor_fit import FitWarning
from tests.pipeline.systems import (
    METHODS,
    assert_real_and_stable,
    random_system,
    relative_error,
    s,
    sampled,
)

OMEGA = np.geomspace(0.03, 300, 200)


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_exact_samples_get_no_spare_states(method, refine):
    plant = random_system(4)
    result = mor_fit.reduce(sampled(plant, OMEGA), 12, method=method, refine=refine)
    assert_real_and_stable(result, 4)
    assert relative_error(plant, result.system) < 1e-8


def test_the_noisy_scalar_example_gets_two_states():
    plant, omega = control.ss((s - 1) / (s**2 + s + 2)), np.geomspace(0.1, 10, 500)
    results = [mor_fit.reduce(sampled(plant, omega, 1e-2, seed)) for seed in range(20)]
    assert sum(result.order == 2 for result in results) >= 19
    for result in results:
        misfit = result.system(1j * omega) - plant(1j * omega)
        assert np.sqrt(np.mean(np.abs(misfit) ** 2)) <= 1e-2 / 4


@pytest.mark.parametrize("seed", range(4))
def test_noise_in_proportion_to_the_response_is_not_fitted(seed):
    plant, rng = random_system(6, seed=seed, damping=(0.03, 0.1)), np.random.default_rng(seed)
    values = plant(1j * OMEGA) * (1 + 0.01 * (rng.normal(size=(200, 2)) @ [1, 1j]))
    assert mor_fit.reduce(control.frd(values, OMEGA)).order <= 7


@pytest.mark.parametrize("seed", range(6))
def test_spare_states_invent_no_resonances_in_noise(seed):
    plant = random_system(4, seed=seed)
    noise = 0.01 * measures.peak_gain(plant)
    result = mor_fit.reduce(sampled(plant, OMEGA, noise, seed), 14)
    assert_real_and_stable(result, 14)
    assert measures.peak_error(plant, result.system, (0.03, 300)) < 8 * noise


def test_a_tolerance_under_the_noise_is_reported():
    with pytest.warns(FitWarning, match=r"0\.0001 was missed.*noise"):
        result = mor_fit.reduce(sampled(random_system(4), OMEGA, 0.01), tol=1e-4)
    assert result.order == 4


def test_an_order_cap_that_misses_the_tolerance():
    with pytest.warns(FitWarning, match="missed.*with 4 states.*limit"):
        assert mor_fit.reduce(random_system(20), 4, tol=1e-6).order == 4


def test_a_resonance_that_one_sample_touches():
    plant = control.ss(1 / (s + 1) + 0.01 / (s**2 + 2e-3 * s + OMEGA[100] ** 2))
    with pytest.warns(FitWarning, match=f"too sparse near {OMEGA[100]:.2f}"):
        result = mor_fit.reduce(sampled(plant, OMEGA), 3)
    assert relative_error(plant, result.system) < 1e-6


def test_too_few_samples():
    data = sampled(random_system(30), np.geomspace(0.1, 50, 21))
    with pytest.raises(ValueError, match="highest order they support is 20"):
        mor_fit.reduce(data, 60)
    with pytest.raises(ValueError, match="one sample"):
        mor_fit.reduce(control.frd([1.0], [1.0]))


def test_omega_fixes_the_samples_and_the_error_is_their_rms():
    plant = random_system(20, 2, 2)
    result = mor_fit.reduce(plant, 6, omega=OMEGA[::-1])
    np.testing.assert_array_equal(result.response.omega, OMEGA)
    assert result.evaluations == len(OMEGA)
    wanted, found = (measures.response(G, OMEGA) for G in (plant, result.system))
    assert result.absolute_error == pytest.approx(measures.rmse(wanted, found))
    assert result.error == pytest.approx(result.absolute_error / measures.rmse(wanted, 0 * wanted))


def test_unknown_feedthrough_follows_the_top_of_the_band():
    for plant in (random_system(12), random_system(12, feedthrough=True)):
        D = mor_fit.reduce(sampled(plant, OMEGA), 8).system.D
        np.testing.assert_allclose(D, plant.D, rtol=0.05)


def test_many_samples_are_all_used():
    plant, omega = random_system(6, 2, 2), np.geomspace(0.03, 300, 20_000)
    result = mor_fit.reduce(sampled(plant, omega, 0.05), 6)
    misfit = measures.rmse(*(measures.response(G, omega) for G in (plant, result.system)))
    # Least squares leaves noise × √(parameters / samples); a fifth of the samples would not.
    assert misfit < 0.05 * np.sqrt(24 / len(omega))


@pytest.mark.parametrize("order", [3, 6, None])
@pytest.mark.parametrize("discretisation", ["tustin", "zoh"])
def test_discrete_samples_get_a_feedthrough_only_if_they_need_one(discretisation, order):
    plant = control.ss(1 / (s + 1) ** 3).sample(0.5, discretisation)
    result = mor_fit.reduce(sampled(plant, np.linspace(0.01, 6.28, 200)), order)
    assert result.order == 3
    assert result.system.D.item() == pytest.approx(plant.D.item(), rel=1e-6, abs=1e-15)
    assert relative_error(plant, result.system) < 1e-8


def test_an_integrator_that_rounding_keeps_finite_at_dc():
    def plant(s):
        return 1 / (s + 1e-16) + 1 / (s**2 + 0.2 * s + 4)

    omega = np.linspace(0, 10, 200)
    with pytest.warns(FitWarning, match="at 0 rad/s dwarfs all others"):
        from_samples = mor_fit.reduce(control.frd(plant(1j * omega), omega), 3)
    for result in (from_samples, mor_fit.reduce(plant, 3, band=(0, 10))):
        assert result.system(2j) == pytest.approx(plant(2j), rel=1e-5)
