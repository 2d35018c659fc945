"""The main job, by each method."""

import pickle

import control
import numpy as np
import pytest

import benchmarks_slicot
import mor_fit
from benchmarks_slicot import measures
from mor_fit import rational
from tests.pipeline.systems import (
    FOUR_METHODS,
    METHODS,
    assert_real_and_stable,
    random_system,
    relative_error,
    sampled,
)

BALRED = [
    ("fom", 12, 9.008e-3),
    ("iss", 20, 1.206e-3),
    ("CDplayer", 20, 0.7631),
    ("beam", 20, 0.4004),
    ("build", 30, 4.761e-6),
]


@pytest.mark.parametrize("method", FOUR_METHODS)
@pytest.mark.parametrize(("name", "order", "balred"), BALRED)
def test_benchmark_models_by_each_method(name, order, balred, method):
    plant = benchmarks_slicot.load(name)
    result = mor_fit.reduce(plant, order, method=method)
    assert_real_and_stable(result, order)
    assert result.method == method
    assert measures.peak_error(plant, result.system) <= 1.01 * balred


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("states", "outputs", "inputs"), [(6, 1, 1), (5, 1, 3), (7, 4, 2)])
def test_small_systems_are_recovered(states, outputs, inputs, method, refine):
    for seed in range(3):
        plant = random_system(states, outputs, inputs, seed=seed, feedthrough=seed == 1)
        result = mor_fit.reduce(plant, states, method=method, refine=refine)
        assert_real_and_stable(result, states)
        assert relative_error(plant, result.system) < 1e-8
        np.testing.assert_array_equal(result.system.D, plant.D)


@pytest.mark.parametrize("method", METHODS)
def test_method_alone_gives_the_order_and_refining_improves_it(method):
    plant = random_system(30, 2, 2)
    alone, refined = (mor_fit.reduce(plant, 9, method=method, refine=on) for on in (False, True))
    assert_real_and_stable(alone, 9)
    assert relative_error(plant, refined.system) < relative_error(plant, alone.system)


@pytest.mark.parametrize("method", METHODS)
def test_a_sample_at_zero_and_a_zero_channel(method):
    plant = control.append(random_system(3), random_system(2, seed=1))
    result = mor_fit.reduce(sampled(plant, [0, *np.geomspace(0.01, 1e3, 60)]), 5, method=method)
    assert_real_and_stable(result, 5)
    assert relative_error(plant, result.system) < 1e-8


@pytest.mark.parametrize("refine", [True, False])
def test_a_function_as_the_method(refine):
    degrees = []

    def my_fitter(points, values, degree=None, *, tol=None, real=False):
        degrees.append(degree)
        return rational.vector_fit(points, values, degree, tol=tol, real=real)

    plant = random_system(6, 2, 2)
    result = mor_fit.reduce(plant, 6, method=my_fitter, refine=refine)
    assert result.method == "my_fitter"
    assert degrees[0] > 6 if refine else degrees[0] == 6
    assert relative_error(plant, result.system) < 1e-8


def test_the_same_call_gives_the_same_model():
    plant = random_system(30, 2, 3)
    first, second = (mor_fit.reduce(plant, 8, method="loewner", rng=5) for _ in range(2))
    np.testing.assert_array_equal(first.system.A, second.system.A)
    assert pickle.loads(pickle.dumps(first)).error == first.error


def test_the_model_goes_straight_into_python_control():
    plant = control.ss(random_system(20), inputs="force", outputs="position", name="arm")
    system = mor_fit.reduce(plant, 12).system
    assert (system.input_labels, system.output_labels) == (["force"], ["position"])
    times = np.linspace(0, 20, 200)
    steps = [control.step_response(G, times).outputs for G in (plant, system)]
    assert np.abs(steps[0] - steps[1]).max() < 0.02 * np.abs(steps[0]).max()
    assert np.all(control.lqr(system, np.eye(12), 1)[2].real < 0)
    gain = control.ss([], [], [], -0.01, inputs="position", outputs="force")
    joined = control.interconnect([system, gain], inplist="force", outlist="position")
    assert joined(1j) == pytest.approx(control.feedback(system, 0.01)(1j))


def test_hankel_values_are_the_plants():
    plant = random_system(30, 2, 2)
    found = mor_fit.reduce(plant, 10).hankel_values
    np.testing.assert_allclose(found[:12], control.hsvd(plant)[:12], rtol=0.02)
