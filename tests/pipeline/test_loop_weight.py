"""`loop=`, judged by closing the loop in python-control."""

import control
import numpy as np
import pytest
from scipy.stats import gmean

import benchmarks_slicot
import mor_fit
from benchmarks_slicot import measures
from tests.loop.loops import is_stable, lqg
from tests.pipeline.systems import random_system, s


def tracking(plant, controller):
    return control.feedback(plant * controller, np.eye(plant.noutputs))


def error_ratios(name, weight, orders, response):
    plant = benchmarks_slicot.load(name)
    controller = lqg(control.balred(plant, 30), weight, weight)
    assert is_stable(plant, controller)
    full = response(plant, controller)

    def error(order, **options):
        reduced = mor_fit.reduce(plant, order, **options).system
        return measures.peak_error(full, response(reduced, controller))

    return [error(order, loop=controller) / error(order) for order in orders]


@pytest.mark.parametrize(
    ("name", "weight", "orders", "response"),
    [
        ("CDplayer", 1e-5, (8, 14, 20), tracking),
        ("CDplayer", 1e-5, (8, 14, 20), control.feedback),
        ("iss", 1e3, (6, 10, 14), tracking),
    ],
)
def test_the_closed_loop_error_is_halved(name, weight, orders, response):
    assert gmean(error_ratios(name, weight, orders, response)) <= 0.5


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
