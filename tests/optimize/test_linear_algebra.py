"""The steps from a fit to a model, against python-control, closed forms and finite differences."""

from dataclasses import replace

import control
import numpy as np
import pytest

from mor_fit.lti.balancing import balance, hankel_approximation
from mor_fit.lti.state_space import Realization, Resolvent
from mor_fit.optimize.constraints import Pin, pinned
from mor_fit.optimize.jacobian import Jacobian, centred_fractions, response
from mor_fit.optimize.losses import RootSumOfSquares, SoftPeak
from mor_fit.optimize.modal import Modal
from mor_fit.optimize.objective import Objective, Weighting
from mor_fit.optimize.refinement import refine
from mor_fit.optimize.residues import compact, fit_residues
from mor_fit.optimize.truncation import balance_on_samples
from mor_fit.sources.conversion import as_source
from tests.pipeline.systems import random_system, s

POINTS = 1j * np.geomspace(0.03, 300, 150)


def matrices(system):
    return Realization(system.A, system.B, system.C, system.D)


def objective_of(system, points=POINTS, peak=False, pins=()):
    count = len(points)
    values = Resolvent(matrices(system))(points)
    return Objective(
        points, values, Weighting.uniform(count), np.full(count, 1 / count), peak, pins
    )


def weightings(rng):
    count = len(POINTS)
    left, right = (rng.normal(size=(count, *shape, 2)) @ [1, 1j] for shape in ((2, 3), (2, 4)))
    yield Weighting(rng.uniform(size=(count, 1, 1)))
    yield Weighting(rng.uniform(size=(count, 3, 2)))
    yield Weighting(rng.uniform(size=(count, 1, 1)), left, right)


@pytest.mark.parametrize("weighting", list(weightings(np.random.default_rng(0))))
@pytest.mark.parametrize("pins", [(), (Pin(1.0, np.zeros((3, 2))),)])
@pytest.mark.parametrize("exponent", [2, 8, 64])
def test_derivatives_match_finite_differences(weighting, pins, exponent):
    objective = replace(objective_of(random_system(9, 3, 2), pins=pins), weighting=weighting)
    loss = RootSumOfSquares(objective) if exponent == 2 else SoftPeak(objective, exponent)
    model = Modal.of(matrices(random_system(5, 3, 2, seed=1)))

    def misfit(step):
        moved = model.moved(step)
        return response(moved, centred_fractions(moved, POINTS, pins)) - objective.values

    jacobian = Jacobian(model, POINTS, pins)
    step = 1e-6 * np.random.default_rng(1).normal(size=jacobian.size)
    change = jacobian.apply(step)
    np.testing.assert_allclose(change, (misfit(step) - misfit(-step)) / 2, atol=1e-12)

    here = misfit(0 * step)
    gradient, hessian = loss.expand(jacobian, here)
    ahead, middle, behind = (loss(here + t * change) ** 2 / 2 for t in (30, 0, -30))
    assert gradient @ step == pytest.approx((ahead - behind) / 60, rel=1e-3)
    # The soft peak's Hessian errs on the high side by design, and the squares' is exact.
    ratio = step @ hessian @ step / ((ahead - 2 * middle + behind) / 900)
    assert 0.98 < ratio < (1.02 if exponent == 2 else 3)


def test_balancing_matches_python_control():
    system = random_system(12, 2, 3)
    balanced = balance(matrices(system))
    np.testing.assert_allclose(balanced.values, control.hsvd(system), rtol=1e-8)
    for ours, method in (
        (balanced.truncated(5), "truncate"),
        (balanced.residualized(5), "matchdc"),
    ):
        np.testing.assert_allclose(control.ss(*ours)(2j), control.balred(system, 5, method)(2j))


def test_balancing_on_dense_samples_tends_to_balancing():
    system = random_system(8, 2, 2)
    objective = objective_of(system, 1j * np.geomspace(1e-4, 1e6, 3000))
    values = balance_on_samples(matrices(system), objective).values / np.pi
    np.testing.assert_allclose(values, control.hsvd(system), rtol=1e-2)


@pytest.mark.parametrize(("outputs", "inputs"), [(1, 1), (3, 2)])
def test_hankel_approximation_reaches_the_floor(outputs, inputs):
    system = random_system(12, outputs, inputs)
    approximation = hankel_approximation(balance(matrices(system)), 5)
    assert approximation.order == 5
    assert control.hsvd(system - control.ss(*approximation))[0] == pytest.approx(
        control.hsvd(system)[5]
    )


@pytest.mark.parametrize("pins", [(), (Pin(np.inf, np.zeros((1, 1))),)])
def test_residues_for_repeated_and_unstable_poles(pins):
    system = control.ss(1 / (s + 1) ** 4 + 1 / (s**2 - s + 4) + 1 / (s - 2))
    poles = np.array([-1, -1, -1, -1, 2, *np.roots([1, -1, 4])])
    model, misfit = fit_residues(poles, objective_of(system, pins=pins))
    assert np.abs(misfit).max() < 1e-12
    assert control.ss(*model.realize())(0.3 + 1j) == pytest.approx(system(0.3 + 1j))


@pytest.mark.parametrize(("outputs", "inputs"), [(6, 5), (3, 4)])
def test_compacting_finds_the_minimal_order(outputs, inputs):
    system = random_system(12, outputs, inputs) + control.ss(
        1, np.ones((1, inputs)), np.ones((outputs, 1)), 0
    )
    model = fit_residues(system.poles(), objective_of(system))[0]
    small = compact(model, 13)
    assert small.order == 13
    np.testing.assert_allclose(control.ss(*small)(1j), system(1j), rtol=1e-9)


def test_both_pins_are_met():
    pins = (Pin(np.inf, np.ones((3, 2))), Pin(0.0, np.arange(6.0).reshape(3, 2)))
    system = control.ss(*pinned(matrices(random_system(2, 3, 2)), pins))
    np.testing.assert_array_equal(system.D, pins[0].value)
    np.testing.assert_allclose(system.dcgain(), pins[1].value, atol=1e-12)


def test_refinement_reaches_the_known_optimum():
    # With one state fewer, the least peak error is exactly the last Hankel singular value.
    system = random_system(6)
    objective = objective_of(system, 1j * np.geomspace(1e-3, 1e5, 1500), peak=True)
    best = refine([balance(matrices(system)).truncated(5)], objective)
    error = control.linfnorm(system - control.ss(*best))[0]
    assert error == pytest.approx(control.hsvd(system)[5], rel=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_a_triple_integrator_is_split_from_a_repeated_stable_pole(seed):
    system = control.ss(1 / s**3) + control.ss(1 / (s + 1) ** 4)
    Q = np.linalg.qr(np.random.default_rng(seed).normal(size=(7, 7)))[0] if seed else np.eye(7)
    split = as_source(control.similarity_transform(system, Q)).split
    assert (split.kept.order, split.hidden.size) == (3, 0)
    assert control.ss(*split.stable)(1j) == pytest.approx(1 / (1j + 1) ** 4)
