"""`loop=`, judged by closing the loop in python-control."""

import control
import numpy as np
import pytest
from scipy.stats import gmean

import benchmarks_slicot
import mor_fit
from benchmarks_slicot import measures
from benchmarks_slicot.controller import central_controller, four_disk, lqg_controller
from tests.loop.loops import is_stable, lqg
from tests.pipeline.systems import random_system, s


def tracking(plant, controller):
    return control.feedback(plant * controller, np.eye(plant.noutputs))


@pytest.mark.parametrize(
    ("name", "weight", "orders", "responses"),
    [
        ("CDplayer", 1e-5, (8, 14, 20), (tracking, control.feedback)),
        ("iss", 1e3, (6, 10, 14), (tracking,)),
    ],
)
def test_the_closed_loop_error_is_halved(name, weight, orders, responses):
    plant = benchmarks_slicot.load(name)
    controller = lqg(control.balred(plant, 30), weight, weight)
    assert is_stable(plant, controller)
    models = [
        [mor_fit.reduce(plant, order, loop=loop).system for order in orders]
        for loop in (controller, None)
    ]
    for response in responses:
        full = response(plant, controller)
        for_loop, plain = (
            gmean([measures.peak_error(full, response(model, controller)) for model in some])
            for some in models
        )
        assert for_loop <= 0.5 * plain


def loop_error(source, model, other):
    """The geometric mean of the two relative errors, by slycot. Infinite for an unstable loop."""
    if not is_stable(model, other):
        return np.inf
    pairs = [(loop(source, other), loop(model, other)) for loop in (control.feedback, tracking)]
    return gmean([control.linfnorm(a - b)[0] / control.linfnorm(a)[0] for a, b in pairs])


@pytest.mark.parametrize(
    ("controller", "orders"), [(-central_controller(), (6,)), (lqg_controller(1000), (4, 5))]
)
def test_the_four_disk_controllers_beat_balred_and_gain_by_each_state(controller, orders):
    plant, errors = four_disk()[2, 2], []
    for order in orders:
        result = mor_fit.reduce(controller, order, loop=plant)
        errors.append(loop_error(controller, result.system, plant))
        assert result.error == pytest.approx(errors[-1], rel=0.01)
        assert errors[-1] < loop_error(controller, control.balred(controller, order), plant)
        assert result.system.dcgain() / controller.dcgain() > 0.49
    assert errors == sorted(errors, reverse=True)


@pytest.mark.parametrize("dt", [0, 0.02])
def test_a_tolerance_holds_for_the_closed_loop(dt):
    plant = random_system(14, 1, 1, seed=5, damping=(0.05, 0.5))
    plant = plant.sample(dt) if dt else plant
    controller = lqg(plant, 10, 10)
    result = mor_fit.reduce(plant, tol=0.03, loop=controller)
    assert result.order < 14
    assert result.error == pytest.approx(loop_error(plant, result.system, controller), rel=0.01)
    assert result.error <= 0.03


def test_a_weight_acts_on_the_exact_closed_loop():
    plant, weight = random_system(10, 1, 1, seed=3, damping=(0.05, 0.5)), 1 / (s / 3 + 1)
    controller = lqg(plant, 10, 10)
    result = mor_fit.reduce(plant, 4, loop=controller, weight=weight)
    error = control.feedback(plant, controller) - control.feedback(result.system, controller)
    assert result.absolute_error == pytest.approx(control.linfnorm(error * weight)[0], rel=0.01)


def test_a_controller_needs_no_more_states_than_with_balred():
    plant = benchmarks_slicot.load("CDplayer")
    controller = lqg(plant, 1e-3, 1e-3)
    needed = next(r for r in range(1, 20) if is_stable(plant, control.balred(controller, r)))
    assert needed > 2
    for order in (needed, needed + 1):
        assert is_stable(plant, mor_fit.reduce(controller, order, loop=plant).system)


def test_a_loop_that_the_reduction_destabilises_is_warned_of():
    plant = control.ss(1 / s**2)
    controller = lqg(plant, 100, 100)
    with pytest.warns(mor_fit.FitWarning, match="loop is unstable"):
        result = mor_fit.reduce(controller, 0, loop=plant)
    assert not is_stable(plant, result.system)


@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (3, 2)])
def test_any_shape_of_loop_is_no_worse_than_without(shape):
    plant = random_system(14, *shape, seed=3, damping=(0.02, 0.2))
    controller = lqg(plant, 10, 10)

    def errors(**options):
        reduced = mor_fit.reduce(plant, 10, **options).system
        return np.prod(
            [
                measures.peak_error(loop(plant, controller), loop(reduced, controller))
                for loop in (tracking, control.feedback)
            ]
        )

    assert errors(loop=controller) <= 1.01 * errors()
