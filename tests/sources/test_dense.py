import control
import numpy as np
import pytest
import scipy.io
import scipy.linalg

import benchmarks_slicot
from mor_fit.sources.conversion import as_source
from tests.sources.systems import rod, rod_response, rotation, solved


def factored(A, B, C, dt=0):
    source = as_source(control.ss(A, B, C, 0, dt))
    assert source.kind == "dense"  # asking makes it use the factors even for a few points
    return source


@pytest.mark.parametrize(
    "name", ["CDplayer", "beam", "build", "heat-cont", "iss", "pde", "random", "tline"]
)
def test_agrees_with_the_collections_own_magnitudes(name, data_file):
    stored = scipy.io.loadmat(data_file(f"slicot/{name}.mat"))
    values = as_source(benchmarks_slicot.load(name)).evaluate(stored["w"].ravel())
    expected = np.abs(stored["mag"])
    found = np.abs(values).transpose(0, 2, 1).reshape(expected.shape)
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-12 * expected.max())


@pytest.mark.parametrize("name", ["CDplayer", "beam", "build", "iss"])
def test_agrees_with_python_control_however_the_states_are_scaled(name):
    plant, omega = benchmarks_slicot.load(name), np.geomspace(1e-2, 1e4, 60)
    t = np.logspace(-8, 8, plant.nstates)
    source = factored(plant.A * t / t[:, None], plant.B / t[:, None], plant.C * t)
    np.testing.assert_allclose(
        source.evaluate(omega), np.moveaxis(plant(1j * omega, False), 2, 0), 1e-7
    )


@pytest.mark.parametrize("rates", [np.arange(1.0, 13), np.ones(12), np.logspace(-4, 7, 12)])
@pytest.mark.parametrize(("speed", "gain"), [(1, 1), (1e10, 1e-9), (1e-6, 1e9)])
def test_a_cascade_is_right_at_every_point_of_its_roll_off(rates, speed, gain):
    rates, n = rates * speed, len(rates)
    source = factored(
        np.diag(rates[1:], -1) - np.diag(rates), np.eye(n, 1) * rates[0], gain * np.eye(n)[-1]
    )
    omega = np.append(0, np.geomspace(rates[0] / 100, rates[-1] * 1e3, 50))
    expected = gain / (1j * omega[:, None] / rates + 1).prod(axis=1)
    np.testing.assert_allclose(source.evaluate(omega).ravel(), expected, 1e-10)


def test_diffusion_is_right_a_hundred_decades_down():
    model, omega = rod(150, [20], [120]), np.geomspace(1, 3e5, 40)
    expected = rod_response(150, 20, 120, 1j * omega)
    assert abs(expected[-1]) < 1e-100
    found = factored(model.A.toarray(), model.B, model.C).evaluate(omega)
    np.testing.assert_allclose(found.ravel(), expected, 1e-8)


@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("seed", range(4))
def test_integrators_give_nan_at_zero_in_any_basis(order, seed, dt):
    n, centre = order + 3, float(dt > 0)
    A = scipy.linalg.block_diag(np.eye(order, k=1), -np.diag([0.3, 0.6, 0.9])) + centre * np.eye(n)
    plain = control.ss(A, np.ones((n, 1)), np.ones((1, n)), 0)
    Q = rotation(n, np.random.default_rng(seed)) if seed else np.eye(n)
    source, omega = factored(Q @ A @ Q.T, Q @ plain.B, plain.C @ Q.T, dt), np.array([0.1, 1, 5])
    assert np.isnan(source.evaluate([0])).all()
    np.testing.assert_allclose(
        source.evaluate(omega), solved(plain, source.timebase.points(omega)), 1e-9
    )


def test_undamped_and_nyquist_poles_give_nan_and_a_slow_pole_does_not():
    assert np.isnan(factored([[0, 1], [-9, 0]], [[0], [1]], [[1, 0]]).evaluate([3])).all()
    assert np.isnan(factored(-1, 1, 1, dt=0.1).evaluate([np.pi / 0.1])).all()
    stiff = factored([[-1e-9, 0], [1e10, -1e10]], [[1e-9], [0]], [[0, 1]])
    assert stiff.evaluate([0]).item() == pytest.approx(1, rel=1e-13)


def test_a_channel_that_no_path_feeds_is_exactly_zero():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((8, 8)) - 4 * np.eye(8)
    A[:4, 4:] = 0
    ports = np.eye(8)[:, [0, 7]]
    values = factored(A, ports, ports.T).evaluate(np.arange(20.0))
    assert not values[:, 0, 1].any()
    np.testing.assert_allclose(
        values, solved(control.ss(A, ports, ports.T, 0), 1j * np.arange(20)), atol=1e-14
    )
