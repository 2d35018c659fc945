"""The figures in Gosea and Güttel's tables and text."""

from functools import cache
from itertools import islice

import numpy as np
import pytest

from benchmarks_slicot import measures
from benchmarks_slicot.paper import experiments, published
from benchmarks_slicot.paper.examples import EXAMPLES, NOISE
from benchmarks_slicot.paper.experiments import METHODS, Method
from mor_fit import rational

ROUNDING = 1e-10
NOISE_FREE = ["overhead-line", "cd-player", "iss", "buckling"]
GREEDY = {"block-AAA": Method(rational.block_aaa), "set-valued AAA": METHODS["set-valued AAA"]}
LEAST_SQUARES = {"RKFIT": Method(rational.rkfit), "VF": Method(rational.vector_fit)}


@cache
def example(name):
    return EXAMPLES[name]()


def ours_and_theirs(name, label, method):
    ours = [experiments.rmse(example(name), method, degree) for degree in published.DEGREES]
    return np.array(ours), np.array(published.RMSE[name][label])


def assert_within(factor, name, label, method):
    ours, theirs = ours_and_theirs(name, label, method)
    np.testing.assert_array_less(ours, np.maximum(factor * theirs, ROUNDING))


@pytest.mark.parametrize("label", GREEDY)
@pytest.mark.parametrize("name", ["cd-player", "iss"])
def test_the_greedy_methods_are_the_papers(name, label):
    np.testing.assert_allclose(*ours_and_theirs(name, label, GREEDY[label]), rtol=0.02)


@pytest.mark.parametrize("label", GREEDY)
@pytest.mark.parametrize("name", ["overhead-line", "buckling"])
def test_the_greedy_methods_where_rounding_has_a_say(name, label):
    assert_within(1.5, name, label, GREEDY[label])


@pytest.mark.parametrize("settings", [LEAST_SQUARES, METHODS], ids=["defaults", "ten iterations"])
@pytest.mark.parametrize("label", LEAST_SQUARES)
@pytest.mark.parametrize("name", [*NOISE_FREE, "noisy-iss"])
def test_the_least_squares_methods(name, label, settings):
    assert_within(1.1 if name in NOISE_FREE else 1.5, name, label, settings[label])


@pytest.mark.parametrize("label", ["Loewner", "surrogate AAA"])
@pytest.mark.parametrize("name", [*NOISE_FREE, "noisy-iss"])
def test_the_random_methods_as_a_median_of_eleven_seeds(name, label):
    """The median is within a bound as soon as six of the seeds are."""
    _, points, values, _ = example(name)
    for degree, theirs in zip(published.DEGREES, published.RMSE[name][label], strict=True):
        fits = (METHODS[label].fitter(points, values, degree, rng=seed) for seed in range(11))
        errors = (measures.rmse(values, fit(points)) for fit in fits)
        within = (error for error in errors if error < max(3 * theirs, ROUNDING))
        assert len(list(islice(within, 6))) == 6


@pytest.mark.parametrize("name", ["cd-player", "iss"])
def test_set_valued_aaa_has_a_lower_rmse_without_scaling(name):
    assert_within(0.3, name, "set-valued AAA", Method(rational.set_valued_aaa))


@pytest.mark.parametrize("label", METHODS)
@pytest.mark.parametrize(("name", "common"), [("toy-symmetric", 6), ("toy-nonsymmetric", 8)])
def test_the_toy_functions_are_exact_at_their_order_and_no_sooner(name, common, label):
    order = {"block-AAA": 5, "Loewner": 8}.get(label, common)
    below, at = (
        experiments.rmse(example(name), METHODS[label], d, seeds=3) for d in (order - 1, order)
    )
    assert at < ROUNDING < below


@pytest.mark.parametrize("label", LEAST_SQUARES)
def test_least_squares_levels_off_at_the_noise_from_degree_two(label):
    errors = experiments.curve(example("noisy-scalar"), LEAST_SQUARES[label]).errors
    assert errors[1] > 5 * NOISE
    np.testing.assert_allclose(errors[2:], NOISE, rtol=0.1)


def test_interpolation_stays_well_above_the_noise():
    assert min(experiments.curve(example("noisy-scalar"), Method(rational.aaa)).errors) > 2 * NOISE


@pytest.mark.parametrize("label", ["block-AAA", "set-valued AAA", "RKFIT", "VF"])
def test_a_tolerance_takes_the_published_order_on_the_overhead_line(label):
    _, points, values, _ = example("overhead-line")
    size = np.linalg.norm(values) / np.sqrt(len(points))
    for tol, order in zip(published.TOLERANCES[:3], published.ORDERS[label], strict=False):
        fit = METHODS[label].fitter(points, values, tol=tol / size)
        assert np.linalg.norm(fit(points) - values) / np.sqrt(len(points)) <= tol
        assert fit.degree <= order + 1


@pytest.mark.parametrize("label", [label for label in METHODS if METHODS[label].stepwise])
def test_a_curve_from_one_run_is_that_of_separate_fits(label):
    toy, method = example("toy-nonsymmetric")._replace(highest_order=11), METHODS[label]
    curve = experiments.curve(toy, method, seeds=3)
    separate = [experiments.rmse(toy, method, order, seeds=3) for order in curve.orders]
    np.testing.assert_allclose(curve.errors, separate, rtol=1e-6, atol=ROUNDING)
