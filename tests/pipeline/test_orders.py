"""`reduce_orders`: several models from one fit."""

import pickle

import control
import numpy as np
import pytest

import mor_fit
from benchmarks_slicot import measures
from mor_fit import FitWarning
from tests.pipeline.systems import random_system, s, sampled

PLANT = random_system(30, 2, 2, damping=(0.02, 0.3))
ORDERS = [2, 4, 5, 8, 12, 16]


@pytest.fixture(scope="module")
def models():
    return mor_fit.reduce_orders(PLANT, reversed(ORDERS))


def test_each_error_is_true_and_near_that_of_a_single_call(models):
    assert list(models) == ORDERS
    for order, result in models.items():
        assert (result.order, result.options["order"], result.stable) == (order, order, True)
        assert result.absolute_error == pytest.approx(
            measures.peak_error(PLANT, result.system), 0.01
        )
        assert result.error <= 1.1 * mor_fit.reduce(PLANT, order).error


@pytest.mark.filterwarnings("ignore:.*too sparse")
@pytest.mark.parametrize(
    "source",
    [
        random_system(12, damping=(0.001, 0.01)),
        control.c2d(random_system(12) + control.ss(1 / (s - 1)), 0.05),
        sampled(random_system(6), np.geomspace(0.1, 100, 120), noise=0.02),
    ],
)
def test_the_error_never_rises_even_where_a_state_gains_nothing(source):
    results = mor_fit.reduce_orders(source, range(1, 10))
    assert [result.order for result in results.values()] == list(range(1, 10))
    assert np.all(np.diff([result.error for result in results.values()]) <= 0)
    for result in results.values():
        response = result.response.isel(omega=slice(None, None, 20))
        np.testing.assert_allclose(
            mor_fit.frequency_response(result.system, response.omega), response.reduced, 1e-7, 1e-9
        )


def test_a_black_box_is_evaluated_little_more_than_for_one_order():
    calls = []

    def box(point):
        calls.append(point)
        return PLANT(point)

    single = mor_fit.reduce(box, ORDERS[-1], band=(0.01, 300))
    calls.clear()
    results = mor_fit.reduce_orders(box, ORDERS, band=(0.01, 300))
    assert len(set(calls)) == len(calls) <= 1.6 * single.evaluations
    for result in results.values():
        true_error = measures.peak_error(PLANT, result.system, (0.01, 300))
        assert result.absolute_error == pytest.approx(true_error, rel=0.03)


def test_it_is_a_read_only_mapping_that_prints_and_pickles(models):
    with pytest.raises(TypeError):
        models[3] = models[2]
    assert 3 not in models
    rows = [line.split() for line in repr(models).splitlines()[1:]]
    assert [(int(row[0]), float(row[2])) for row in rows] == [
        (order, pytest.approx(result.error, rel=0.01)) for order, result in models.items()
    ]
    assert models._repr_html_().count("<tr>") == len(ORDERS) + 1
    assert repr(pickle.loads(pickle.dumps(models))) == repr(models)


def test_the_plot_and_the_comparison(models):
    errors, bounds = models.plot().lines[0, 0]
    wanted = [result.absolute_error for result in models.values()]
    np.testing.assert_allclose(errors.get_xydata().T, [ORDERS, wanted])
    np.testing.assert_allclose(bounds.get_ydata()[ORDERS], control.hsvd(PLANT)[ORDERS], rtol=0.02)
    np.testing.assert_allclose(mor_fit.compare(PLANT, models).peak_error, wanted, rtol=0.01)


def test_a_warning_names_its_order():
    with pytest.warns(FitWarning) as caught:
        results = mor_fit.reduce_orders(random_system(6), [2, 8], tol=1e-6)
    assert [str(warning.message)[:29] for warning in caught] == ["At order 2: The tolerance 1e-"]
    assert results[8].order == 6


@pytest.mark.parametrize(
    ("orders", "options", "error", "message"),
    [
        ([], {}, ValueError, "orders is empty"),
        ([2, 2.5], {}, ValueError, "whole numbers"),
        ("24", {}, TypeError, "whole numbers"),
        ([0, 2], {}, ValueError, "least order is 1"),
        ([2], {"order": 3}, TypeError, "no option 'order'"),
    ],
)
def test_bad_arguments(orders, options, error, message):
    with pytest.raises(error, match=message):
        mor_fit.reduce_orders(1 / (s - 1) + 1 / (s + 1), orders, **options)
