"""Models whose poles span many decades, in every form, against their own factors."""

from fractions import Fraction
from functools import reduce

import control
import numpy as np
import pytest
import scipy.sparse

import benchmarks_slicot
import mor_fit
from mor_fit import FitWarning
from mor_fit.sources import models, transfer
from tests.pipeline.systems import s


def random_factors(seed):
    """Lags, leads, resonances, integrators and unstable poles over 12 decades: (top, bottom)."""
    rng = np.random.default_rng(seed)
    rates = 10 ** (rng.uniform(-8, 0) + np.append([0, 12], rng.uniform(0, 12, rng.integers(1, 4))))
    return [
        [
            ([1], [1 / a, 1]),
            ([1 / a, 1], [10 ** rng.uniform(-2, 2) / a, 1]),
            ([1], [1 / a**2, 10 ** rng.uniform(-2, 0) / a, 1]),
            ([1, a], [1, 0]),
            ([1 / a, 2], [1 / a, -1]),
        ][rng.integers(5)]
        for a in rates
    ], np.geomspace(rates.min() / 97, rates.max() * 97, 100)


def section(top, bottom):
    top, bottom = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], np.divide(bottom, bottom[0])
    A = np.eye(len(bottom) - 1, k=-1)
    A[0] = -bottom[1:]
    return control.ss(A, np.eye(len(A), 1), [top[1:] - top[0] * bottom[1:]], top[0])


def product(items):
    return reduce(lambda left, right: left * right, items)


def forms(factors):
    series = product(section(*factor) for factor in factors)
    A, B, C, D = control.ssdata(series)
    n, masses = len(A), np.geomspace(1e-6, 1e6, len(A))[:, None]
    with_output_state = np.block([[A, np.zeros((n, 1))], [C, -np.eye(1)]]), np.vstack([B, D])
    return {
        "polynomials": product(control.tf(*factor) for factor in factors),
        "series": series,
        "mass matrix": mor_fit.Descriptor(masses * A, masses * B, C, D, np.diagflat(masses)),
        "singular E": mor_fit.Descriptor(
            *with_output_state, np.eye(1, n + 1, n), E=np.diag([1.0] * n + [0])
        ),
    }


def solved(system, points):
    A, B, C, D = control.ssdata(system)
    return np.array([(C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D).item() for z in points])


@pytest.mark.parametrize("seed", range(12))
def test_every_form_is_right_at_each_frequency(seed):
    factors, omega = random_factors(seed)
    truth = product(np.polyval(a, 1j * omega) / np.polyval(b, 1j * omega) for a, b in factors)
    states = sum(len(bottom) - 1 for _, bottom in factors)
    not_stable = sum(bottom[-1] <= 0 for _, bottom in factors)
    for name, source in forms(factors).items():
        result = mor_fit.reduce(source, states)
        np.testing.assert_allclose(result.system(1j * omega), truth, rtol=1e-6, err_msg=name)
        assert np.sum(result.system.poles().real >= 0) == not_stable
        assert result.stable == (not_stable == 0)


@pytest.mark.parametrize("seed", range(12, 20))
def test_every_form_reduces_alike_and_reports_its_true_error(seed):
    factors, omega = random_factors(seed)
    truth = product(np.polyval(a, 1j * omega) / np.polyval(b, 1j * omega) for a, b in factors)
    not_stable = sum(bottom[-1] <= 0 for _, bottom in factors)
    order = max(not_stable, sum(len(bottom) - 1 for _, bottom in factors) - 1)
    results = [mor_fit.reduce(source, order) for source in forms(factors).values()]
    for result in results:
        errors = np.abs(solved(result.system, 1j * omega) - truth) - 1e-6 * np.abs(truth)
        assert errors.max() <= 1.05 * result.absolute_error
        assert np.sum(result.system.poles().real >= 0) == not_stable
        assert result.error == pytest.approx(results[0].error, rel=0.1, abs=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_discrete_poles_twelve_decades_apart(seed):
    rng = np.random.default_rng(seed)
    gaps = np.array([1e-12, *10 ** rng.uniform(-10, -2, 2), 0.7, [0, -1e-9][seed % 2]])
    gaps = 1 - (1 - gaps)  # as the matrices hold them
    plant = product(control.ss(1 - gap, gap or 1e-6, 1, 0, 1) for gap in gaps)
    z = np.exp(1j * np.geomspace(1e-14, 3, 60))
    result = mor_fit.reduce(plant, 5)
    truth = product((gap or 1e-6) / (z - 1 + gap) for gap in gaps)
    np.testing.assert_allclose(solved(result.system, z), truth, rtol=1e-6)
    assert np.sum(np.isinf(result.hankel_values)) == 1


def lead(top):
    return (s / 3 + 1) / (s / top + 1)


@pytest.mark.parametrize(
    ("plant", "order", "omega", "gain"),
    [
        ((s + 2) / s * lead(300) ** 3, 4, 1e-3, 2000),
        ((s + 2) / (s - 1) * lead(3000) ** 3, 4, 0, 2),
        (control.ss((s + 2) / (s - 1)) * control.ss(lead(3000)) ** 3, 4, 0, 2),
        ((s + 0.01) / (s**2 * (s / 1e6 + 1)), 2, 1e-6, 1e10),
        (1 / ((1000 * s + 1) * (300 * s + 1) * (1e-9 * s + 1)), 2, 0, 1),
        (control.ss(np.diag([-1, -3, -1e12]), np.ones((3, 1)), np.ones((1, 3)), 0), 2, 0, 4 / 3),
    ],
)
def test_slow_dynamics_survive_beside_fast_ones(plant, order, omega, gain):
    result = mor_fit.reduce(plant, order)
    assert abs(result.system(1j * omega)) == pytest.approx(gain, rel=1e-5)


@pytest.mark.parametrize("order", [None, 4, 9])
def test_a_decay_chain(order):
    rates = np.array([1.4e-11, 2.1e-6, 3.7e-3, 4.3e-4, 5.8e-4, 4.2e3, 9.9e-10, 1.6e-6, 5.8e-8])
    chain = control.ss(np.diag(-rates) + np.diag(rates[:-1], -1), np.eye(9, 1), rates[None], 0)
    result = mor_fit.reduce(chain, order)
    assert result.stable
    assert result.system.dcgain() == pytest.approx(9, rel=1e-4)


@pytest.mark.filterwarnings("ignore:connect:FutureWarning")
@pytest.mark.parametrize("leak", [9e-7, 2.7e-6, 9e-6])
def test_an_optimal_controller_at_its_own_order_is_itself(leak):
    plant = 150 / ((8 * s + 1) * (0.04 * s + 1) ** 2)
    weights = control.ss((s / 1.6 + 9) / (s + leak)), control.ss([], [], [], 1)
    controller = control.mixsyn(control.ss(plant), *weights)[0]
    points = 1j * np.append(0, np.geomspace(1e-8, 1e10, 40))
    result = mor_fit.reduce(controller, 4)
    np.testing.assert_allclose(solved(result.system, points), solved(controller, points), 1e-4)
    assert result.stable
    assert mor_fit.reduce(controller, 2).system.dcgain() == pytest.approx(controller.dcgain(), 1e-3)


@pytest.mark.parametrize("method", ["zoh", "tustin"])
@pytest.mark.parametrize("dt", [1e-2, 1e-5])
def test_a_discrete_pid_keeps_its_integrator(method, dt):
    pid = control.c2d(2 + 5 / s + 0.5 * s / (0.01 * s + 1), dt, method)
    result = mor_fit.reduce(pid, 2)
    assert np.abs(result.system.poles()).max() == 1
    assert abs(result.system(np.exp(1e-4j * dt))) == pytest.approx(5e4, rel=1e-3)


def test_coefficients_that_rounding_has_ruined_are_followed_exactly_with_a_warning():
    plant = control.c2d(24 / ((s + 0.05) * (s + 3) * (s + 8) * (s + 20)), 1e-4)
    top, bottom = (sum(map(Fraction, part[0][0])) for part in (plant.num, plant.den))
    with pytest.warns(FitWarning, match="Rounding the source's own numbers"):
        result = mor_fit.reduce(plant, 3)
    assert result.system.dcgain() == pytest.approx(float(top / bottom), rel=1e-3)
    assert result.error > abs(float(top / bottom) - 1)


def test_a_gain_too_far_under_the_feedthrough_to_be_held_gives_a_warning():
    plant = lead(3e7) ** 3 / (s + 1) * (s + 2)
    with pytest.warns(FitWarning, match="too far under the peak"):
        mor_fit.reduce(plant, 4)
    assert mor_fit.frequency_response(plant, [1e-6]).item() == pytest.approx(2, rel=1e-5)


@pytest.mark.filterwarnings("ignore:The error is")
@pytest.mark.parametrize("lost", [1e-3 / s, 0.1 / (s + 1)])
def test_the_last_check_finds_a_fault_of_conversion(monkeypatch, lost):
    rest = 1 / (s + 2) + 1 / (s + 30) + 1 / (s + 400)
    faulty = transfer._companion_form(rest.num, rest.den, False, "source")
    monkeypatch.setattr(transfer, "_companion_form", lambda *_: faulty)
    monkeypatch.setattr(transfer.TransferSource, "_compute", models.ModelSource._compute)
    with pytest.warns(FitWarning, match="source's own equations"):
        result = mor_fit.reduce(rest + lost, 3)
    assert result.absolute_error >= 0.099


@pytest.mark.parametrize("dt", [0, 0.05])
def test_hidden_integrators_are_told_from_a_weak_unstable_pole(dt):
    A, B = np.diag([0, 0.3, -1, -5]), np.array([[0], [1e-9], [1], [1]])
    Q = np.linalg.qr(np.random.default_rng(1).normal(size=(4, 4)))[0]
    plant = control.ss(Q @ A @ Q.T, Q @ B, np.ones((1, 4)) @ Q.T, 0)
    with pytest.warns(FitWarning, match=r"no output sees, at [^,]*\. They"):
        result = mor_fit.reduce(control.c2d(plant, dt) if dt else plant, 4)
    assert result.order == 3
    assert result.system.poles().real.max() == pytest.approx(np.exp(0.3 * dt) if dt else 0.3)


@pytest.mark.parametrize("weight", ["channels", "relative"])
def test_zero_channels_stay_zero_and_count(weight):
    axes = (
        1 / (s**2 + 0.1 * s + 1) + 1 / (s + 3) + 1 / (s + 10),
        100 / (s**2 + s + 400) + 1 / (s + 0.1),
    )
    result = mor_fit.reduce(control.append(*map(control.ss, axes)), 5, weight=weight)
    gains = np.abs(result.system(1j * np.geomspace(1e-4, 1e6, 500))).max(axis=2)
    assert max(gains[0, 1], gains[1, 0]) <= 0.011 * result.error * gains.max()


@pytest.mark.parametrize("order", [2, 3, None])
@pytest.mark.parametrize(
    ("plant", "omega"),
    [
        (0.02 + 1e-9 * s + 1e6 / s, 2 * np.pi * np.geomspace(1e3, 1e8, 200)),
        (1.3 + 1.9 / s + 0.7 * s, np.geomspace(0.01, 100, 200)),
    ],
)
def test_samples_that_grow_at_both_ends(plant, omega, order):
    result = mor_fit.reduce(control.frd(plant(1j * omega), omega), order)
    assert result.order in (2, 3)
    np.testing.assert_allclose(result.system(1j * omega), plant(1j * omega), rtol=1e-3)


def test_a_power_grid_with_a_pole_near_zero(data_file):
    result = mor_fit.reduce(data_file("plants/bips98_606.mat"), 10)
    assert (result.order, result.stable) == (10, True)
    assert result.error < 0.25


def test_a_dissipative_sparse_model_of_middle_size_stays_sparse():
    plant = benchmarks_slicot.load("heat-2d", size=900)
    plant = mor_fit.Descriptor(scipy.sparse.csc_array(plant.A), plant.B, plant.C)
    result = mor_fit.reduce(plant, 8)
    assert result.stable
    assert result.evaluations < 60
    slowest = np.linalg.eigvalsh(plant.A.toarray()).max()
    heated = mor_fit.Descriptor(
        plant.A - 2 * slowest * scipy.sparse.eye_array(900), plant.B, plant.C
    )
    assert mor_fit.reduce(heated, 8).system.poles().real.max() == pytest.approx(-slowest)


def test_a_slow_resonance_is_not_taken_for_a_double_integrator():
    A = [[-1e-6, 1, 0], [-1, -1e-6, 0], [0, 0, -1e6]]
    result = mor_fit.reduce(control.ss(A, np.ones((3, 1)), np.ones((1, 3)), 0), 2, stable=True)
    assert result.system.poles().real == pytest.approx(-1e-6, rel=1e-4)
