"""The kinds of plant that break tools of this kind."""

import control
import numpy as np
import pytest
import scipy.signal
import scipy.sparse

import benchmarks_slicot
import mor_fit
from benchmarks_slicot import measures, peers
from mor_fit import FitWarning
from tests.pipeline.systems import (
    METHODS,
    assert_real_and_stable,
    pointwise_error,
    random_system,
    relative_error,
    s,
    sampled,
)

OMEGA = np.geomspace(0.01, 100, 50)
every_method = pytest.mark.parametrize("method", METHODS)


def rotated(system, seed=0):
    Q = np.linalg.qr(np.random.default_rng(seed).normal(size=system.A.shape))[0]
    return control.ss(Q @ system.A @ Q.T, Q @ system.B, system.C @ Q.T, system.D, system.dt)


@every_method
def test_the_sign_is_kept(method):
    system = mor_fit.reduce(sampled(control.ss(-1 / (s + 2)), OMEGA), 1, method=method).system
    assert system.poles() == pytest.approx([-2])
    assert system.dcgain() == pytest.approx(-0.5)


@pytest.mark.parametrize("form", [control.tf, control.ss, lambda G: rotated(control.ss(G))])
def test_a_double_integrator_is_kept(form):
    plant = form(1 / s**2 + 1 / (s + 1) + 1 / (s + 50))
    result = mor_fit.reduce(plant, 3)
    assert result.order == 3
    assert not result.stable
    assert np.sum(np.abs(result.system.poles()) < 1e-6) == 2
    assert np.abs(result.system(1j * OMEGA) - plant(1j * OMEGA)).max() < 0.02
    assert result.absolute_error < 0.02


@pytest.mark.parametrize("dt", [0, 0.05])
def test_undamped_and_unstable_modes_are_kept(dt):
    plant = rotated(control.ss(1 / (s**2 + 4) + 1 / (s - 1) + 1 / s) + random_system(20))
    plant = control.c2d(plant, dt) if dt else plant
    result = mor_fit.reduce(plant, 14)
    assert result.order == 14
    for pole in (2j, -2j, 1, 0):
        assert np.abs(result.system.poles() - (np.exp(pole * dt) if dt else pole)).min() < 1e-8
    omega = np.geomspace(0.01, 60, 500)
    errors = np.abs(measures.response(plant, omega) - measures.response(result.system, omega))
    assert errors.max() == pytest.approx(result.absolute_error, rel=0.05)


def test_unstable_poles_count_towards_the_order():
    plant = benchmarks_slicot.load("iss") + control.ss(0.5 * np.eye(3), np.eye(3), np.eye(3), 0)
    result = mor_fit.reduce(plant, 23)
    poles = result.system.poles()
    assert result.order == 23
    assert poles[poles.real > 0] == pytest.approx([0.5] * 3, abs=1e-8)
    assert result.absolute_error < 1.206e-3
    with pytest.raises(ValueError, match="least order is 3"):
        mor_fit.reduce(plant, 2)


def test_a_hidden_unstable_mode_is_dropped():
    plant = rotated(control.ss(np.diag([-1.0, -3, 2]), [[1], [1], [0]], [[1, 1, 1]], 0))
    with pytest.warns(FitWarning, match="no input reaches"):
        result = mor_fit.reduce(plant, 3)
    assert_real_and_stable(result, 2)
    assert result.system(1j) == pytest.approx(plant(1j))


@every_method
@pytest.mark.parametrize("order", [2, None])
def test_an_unstable_pole_is_found_in_samples(method, order):
    data = sampled(control.ss((s + 3) / ((s - 1) * (s + 2))), OMEGA)
    with pytest.warns(FitWarning, match="model is unstable"):
        found = mor_fit.reduce(data, order, method=method)
    assert np.sort(found.system.poles().real) == pytest.approx([-2, 1])
    assert mor_fit.reduce(data, order, method=method, stable=False).error < 1e-10


def test_enforced_stability_says_its_cost():
    plant = control.ss((s + 3) / ((s - 1) * (s + 2)))
    for source in (plant, sampled(plant, OMEGA)):
        with pytest.warns(FitWarning, match=r"error is 0\.\d"):
            assert_real_and_stable(mor_fit.reduce(source, 2, stable=True), 2)
    with pytest.raises(ValueError, match="infinite at 0 rad/s"):
        mor_fit.reduce(1 / s + 1 / (s + 1), 2, stable=True)


@pytest.mark.filterwarnings("ignore:The (model is unstable|samples are too sparse)")
@pytest.mark.parametrize(
    "plant", [1 / (s * (s + 1)), 1 / (s**2 * (s + 1)), 1 / (s**2 + 2) / (s + 1)]
)
def test_poles_on_the_axis_are_found_by_the_fit(plant):
    states = len(plant.poles())
    for source in (sampled(control.ss(plant), OMEGA), lambda point: plant(point)):
        result = mor_fit.reduce(source, states, band=(0.01, 100))
        assert np.poly(result.system.poles()) == pytest.approx(plant.den[0][0], abs=1e-4)


@every_method
@pytest.mark.parametrize("order", [5, 9])
def test_repeated_poles(method, order):
    plant = control.combine_tf([[1 / (s + 1) ** 4], [1 / (s * (s + 1) ** 4)]])
    result = mor_fit.reduce(plant, order, method=method)
    assert result.order == 5
    np.testing.assert_allclose(result.system(1j * OMEGA), plant(1j * OMEGA), atol=1e-9)


@pytest.mark.parametrize("dt", [0, 0.1, True])
@pytest.mark.parametrize("D", [[[2.0, -3.0]], [[0.0]]])
@pytest.mark.parametrize("order", [None, 0, 4])
def test_static_systems(dt, D, order):
    result = mor_fit.reduce(control.ss([], [], [], D, dt), order)
    assert (result.order, result.system.dt, result.error) == (0, dt, 0)
    np.testing.assert_array_equal(result.system.D, D)


@every_method
@pytest.mark.parametrize("gain", [0.0, 2.5])
def test_static_samples(method, gain):
    result = mor_fit.reduce(control.frd(np.full(50, gain), OMEGA), 3, method=method)
    assert result.order == 0
    assert result.system.D[0, 0] == pytest.approx(gain)


@every_method
def test_an_order_above_the_minimal_one(method):
    minimal = random_system(6, 2, 2)
    result = mor_fit.reduce(minimal + minimal, 40, method=method)
    assert_real_and_stable(result, 6)
    assert relative_error(2 * minimal, result.system) < 1e-10


@pytest.mark.parametrize(("speed", "gain", "spread"), [(1e10, 1, 0), (1, 1e-9, 0), (1e-6, 1e9, 8)])
@pytest.mark.parametrize("method", ["auto", "loewner", "rkfit", "block_aaa"])
def test_scaling_changes_nothing(speed, gain, spread, method):
    twin = random_system(24, 2, 2)
    T = np.logspace(-spread, spread, 24)
    plant = control.ss(
        speed * twin.A * T / T[:, None], speed * twin.B / T[:, None], gain * twin.C * T, 0
    )
    errors = [mor_fit.reduce(G, 8, method=method).error for G in (plant, twin)]
    assert errors[0] == pytest.approx(errors[1], rel=0.01)


@every_method
def test_relative_weight_follows_a_stop_band_160_db_down(method):
    plant = control.ss(*scipy.signal.zpk2ss(*scipy.signal.buttap(4))) * (
        1 + 0.1 * random_system(12)
    )
    result = mor_fit.reduce(plant, 14, weight="relative", band=(0.01, 100), method=method)
    assert pointwise_error(plant, result.system, np.geomspace(0.01, 100, 2000)) < 0.01


@every_method
def test_a_delay(method):
    def delayed(point):
        return np.exp(-2 * point) / (point + 1)

    result = mor_fit.reduce(delayed, band=(0.01, 20), method=method)
    assert_real_and_stable(result, result.order)
    points = 1j * np.linspace(0.01, 20, 3001)
    assert np.abs(result.system(points) - delayed(points)).max() <= 1e-3
    assert result.order <= 22


def test_a_delay_too_long_to_follow():
    with pytest.warns(FitWarning, match="delay is the likely cause"):
        result = mor_fit.reduce(lambda z: np.exp(-z * np.pi * 10), 40, tol=1e-3, band=(0.01, 100))
    assert result.order == 40
    assert result.error > 0.5


@every_method
def test_an_improper_model(method):
    E = np.array([[0, 1, 0], [0, 0, 0], [0, 0, 1]])
    plant = mor_fit.Descriptor(np.diag([1, 1, -1]), [[0], [-1], [1]], [[1, 0, 1]], E=E)
    result = mor_fit.reduce(plant, 2, band=(0.01, 100), method=method)
    assert_real_and_stable(result, 2)
    np.testing.assert_allclose(
        result.system(1j * OMEGA), 1j * OMEGA + 1 / (1j * OMEGA + 1), atol=1e-3
    )
    with pytest.raises(ValueError, match=r"improper.*band"):
        mor_fit.reduce(plant, 2, method=method)


@every_method
def test_discrete_models_samples_and_callables(method):
    plant = control.c2d(random_system(6, 2, 1), 0.05)
    data = sampled(plant, [0, *np.geomspace(0.01, np.pi / 0.05, 200)])
    for source in (plant, data, lambda z: plant(z)):
        band = (0, np.pi / 0.05) if source not in (plant, data) else None
        result = mor_fit.reduce(source, 6, method=method, dt=0.05, band=band)
        assert_real_and_stable(result, 6)
        assert result.system.dt == 0.05
        assert relative_error(plant, result.system) < 1e-8


def test_a_finite_impulse_response():
    plant = control.tf(scipy.signal.firwin(31, 0.3), [1] + [0] * 30, 1)
    result = mor_fit.reduce(plant, 14)
    assert_real_and_stable(result, 14)
    error = control.linfnorm(control.ss(plant) - result.system)[0]
    assert error == pytest.approx(result.absolute_error, rel=0.01)
    assert error < control.linfnorm(control.ss(plant) - peers.balred(control.ss(plant), 14))[0]


def test_a_large_sparse_model_takes_few_evaluations():
    plant = benchmarks_slicot.load("heat-2d", size=2500)
    assert scipy.sparse.issparse(plant.A)
    result = mor_fit.reduce(plant, tol=1e-4)
    assert_real_and_stable(result, result.order)
    assert result.evaluations <= 60
    omega = np.geomspace(0.01, 1e6, 120)
    errors = measures.response(plant, omega) - measures.response(result.system, omega)
    assert np.linalg.norm(errors, 2, axis=(1, 2)).max() <= 1.05 * result.absolute_error
    assert result.error <= 1e-4


@pytest.mark.parametrize("dt", [0.05, 0.001])
def test_a_discrete_transfer_functions_integrator_is_kept(dt):
    plant = 1 / (s * (s + 1) * (s / 50 + 1))
    result, twin = (
        mor_fit.reduce(control.c2d(form(plant), dt), 2) for form in (control.tf, control.ss)
    )
    assert not result.stable
    assert result.error == pytest.approx(twin.error, rel=0.01)
    assert np.isinf(result.hankel_values[0])
    assert result.absolute_error / 3 < result.hankel_values[2] <= result.absolute_error


def test_nearly_repeated_poles_do_not_give_huge_modes_that_cancel():
    plant = control.ss(1 / (s + 1e-4) ** 2 + 1 / (s + 1) + 1 / (s**2 + s + 100))
    system = mor_fit.reduce(sampled(plant, np.geomspace(0.1, 100, 100)), 4).system
    gains = np.linalg.norm(system.B, axis=1) * np.linalg.norm(system.C, axis=0)
    assert gains.max() < 100


def test_a_double_integrator_that_conversion_made_barely_stable():
    plant = 1 / (s**2 + 4e-13 * s + 7e-14) + 1 / (s**2 + 0.2 * s + 4)
    result = mor_fit.reduce(plant)
    assert (result.order, result.stable) == (4, False)
    assert result.system(2j) == pytest.approx(plant(2j))


def test_a_discrete_model_that_is_not_causal_is_refused():
    z = control.tf("z")
    with pytest.raises(ValueError, match="output leads its input"):
        mor_fit.reduce(z + 1 / (z - 0.5), 4)


def test_a_gain_that_fits_any_timebase_still_does():
    result = mor_fit.reduce(control.ss([], [], [], [[2.0]], None))
    assert (result.system.dt, result.system.D.item()) == (None, 2)
