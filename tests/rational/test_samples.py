"""Untidy samples, weights, wrong arguments, and very many samples or entries."""

import re

import numpy as np
import pytest

from mor_fit import FitWarning, rational
from tests.rational.functions import (
    AXIS,
    BETWEEN,
    POLES,
    complex_and_real,
    delayed,
    distance,
    each,
    every_fitter,
    every_matrix_fitter,
    modes,
    noise,
    relative,
)

VALUES = delayed(AXIS)
by_entry = each(rational.vector_fit, rational.rkfit, rational.set_valued_aaa)


def assert_same_as_tidy(fitter, fit, kept=slice(None)):
    tidy = fitter(AXIS[kept], VALUES[kept], 7, real=fit.real)
    assert relative(fit(BETWEEN), tidy(BETWEEN)) < 1e-9


@every_fitter
@complex_and_real
def test_the_order_of_the_samples_does_not_matter(fitter, real):
    for order in (np.s_[::-1], np.random.default_rng(0).permutation(len(AXIS))):
        assert_same_as_tidy(fitter, fitter(AXIS[order], VALUES[order], 7, real=real))


@every_fitter
@complex_and_real
def test_a_repeated_point_is_averaged(fitter, real):
    values = np.append(VALUES, 1.01 * VALUES[:40])
    values[:40] *= 0.99
    assert_same_as_tidy(fitter, fitter(np.append(AXIS, AXIS[:40]), values, 7, real=real))


@every_fitter
def test_repeats_that_disagree_grossly_warn(fitter):
    with pytest.warns(FitWarning, match=r"repeated samples disagree, as at 0\+0.1j"):
        fitter(np.append(AXIS, AXIS[0]), np.append(VALUES, -VALUES[0]), 3)


@every_fitter
def test_samples_that_are_not_finite_are_counted_and_left_out(fitter):
    points, values = AXIS.copy(), np.ma.array(VALUES.copy())
    values[3], values[50], values[70], points[9] = np.nan, np.inf, np.ma.masked, np.nan
    with pytest.warns(FitWarning, match="4 of the 120 samples"):
        fit = fitter(points, values, 7)
    assert_same_as_tidy(fitter, fit, np.delete(np.arange(120), [3, 9, 50, 70]))


@every_fitter
def test_a_real_fit_folds_negative_frequencies(fitter):
    for points in (np.append(AXIS, -AXIS), AXIS * (-1) ** np.arange(len(AXIS))):
        assert_same_as_tidy(fitter, fitter(points, delayed(points), 7, real=True))


def test_a_real_fit_warns_of_values_that_are_not_conjugate():
    with pytest.warns(FitWarning, match="real=True needs conjugate values"):
        rational.aaa(np.append(AXIS, -AXIS), np.append(VALUES, VALUES), 5, real=True)


@every_matrix_fitter
@complex_and_real
@pytest.mark.parametrize(
    "points",
    [np.append(0, AXIS), 1j * np.linspace(-9, 9, 61), np.r_[AXIS[::4], 0, 0.5, 2, 7, 1 - 3j]],
    ids=["zero", "both signs", "real and complex"],
)
def test_real_points_may_join_complex_ones(fitter, real, points):
    function = modes((2, 3))
    fit = fitter(points, function(points), 5, real=real)
    assert relative(fit(BETWEEN), function(BETWEEN)) < 1e-9


@every_matrix_fitter
@complex_and_real
@pytest.mark.parametrize(
    ("shape", "count"), [((), 2), ((2, 3), 2), ((3, 1), 3), ((), 11), ((2, 3), 11)], ids=str
)
def test_too_high_a_degree_is_refused_with_the_highest_that_works(fitter, real, shape, count):
    points = 1j * np.linspace(0, 5, count)
    values = modes(shape)(points) + noise((count, *shape), 0.1).real
    with pytest.raises(ValueError, match=r"degree=200 .* the highest") as refusal:
        fitter(points, values, 200, real=real)
    highest = int(re.search(r"is (\d+)\.", str(refusal.value))[1])
    fit = fitter(points, values, highest, real=real)
    assert relative(fit(points), values) == pytest.approx(fit.error, rel=1e-3, abs=1e-9)
    with pytest.raises(ValueError, match="the highest"):
        fitter(points, values, highest + 1, real=real)


@every_fitter
def test_lists_integers_and_single_precision_are_computed_in_double(fitter):
    fit = fitter(list(range(1, 9)), np.float32([840 // k for k in range(1, 9)]), 1, real=True)
    assert fit(0.7) == pytest.approx(1200, rel=1e-11)


@every_fitter
@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"points": [], "values": []}, ValueError, "at least 2 distinct points"),
        ({"points": [1j], "values": [1]}, ValueError, "at least 2 distinct points"),
        ({"points": [1j, 1j], "values": [1, 1]}, ValueError, "at least 2 distinct points"),
        ({"values": VALUES * np.nan}, ValueError, "finite values"),
        ({"points": AXIS[:, None]}, ValueError, r"points must have shape \(N,\)"),
        ({"values": VALUES[1:]}, ValueError, r"values must have shape \(120,\)"),
        ({"values": np.ones((2, 2, 120))}, ValueError, "samples along the first axis"),
        ({"values": np.exp}, TypeError, "values must be"),
        ({"points": None}, TypeError, "points must be"),
        ({"degree": -1}, ValueError, "degree must be 0 or more"),
        ({"degree": 1e-3}, TypeError, "degree must be a whole number"),
        ({"tol": -1}, ValueError, "tol must be"),
        ({"tol": np.nan}, ValueError, "tol must be"),
        ({"tol": "small"}, TypeError, "tol must be"),
        ({"weights": np.ones(5)}, ValueError, "weights must have shape"),
        ({"weights": -np.ones(120)}, ValueError, "weights must be real, finite and not negative"),
        ({"weights": np.zeros(120)}, ValueError, "weights above zero"),
    ],
)
def test_wrong_arguments_are_named(fitter, changes, error, message):
    with pytest.raises(error, match=message):
        fitter(**{"points": AXIS, "values": VALUES, "degree": 2} | changes)


@every_fitter
def test_a_weight_of_zero_leaves_a_sample_out(fitter):
    kept = np.arange(len(AXIS)) % 7 > 0
    fit = fitter(AXIS, np.where(kept, VALUES, np.nan), 7, weights=5 * kept)
    assert_same_as_tidy(fitter, fit, kept)


@every_fitter
@complex_and_real
def test_weights_move_the_accuracy_to_where_they_are_large(fitter, real):
    values = VALUES / (AXIS + 0.3) ** 3
    plain, weighted = (
        fitter(AXIS, values, 9, real=real, weights=w) for w in (None, 1 / abs(values))
    )
    before, after = (relative(fit(AXIS) / values, values**0) for fit in (plain, weighted))
    assert weighted.error == pytest.approx(after)
    assert after < before / 1.5


@by_entry
@complex_and_real
@pytest.mark.parametrize("varying", [False, True], ids=["by channel", "by channel and sample"])
def test_weights_by_entry_rescue_a_faint_channel(fitter, real, varying):
    faint = 1e-7 * modes(poles=np.r_[0.4 * POLES, 3 * POLES])(AXIS)
    values = np.stack([VALUES + noise(AXIS.shape, 1e-4), faint], axis=1)[:, None]
    weights = 1 / abs(values) if varying else np.broadcast_to([1, 1e7], values.shape)
    plain, weighted = (fitter(AXIS, values, 21, real=real, weights=w) for w in (None, weights))
    assert relative(weighted(AXIS)[:, 0, 1], faint) < 1e-2 < relative(plain(AXIS)[:, 0, 1], faint)
    assert weighted.error == pytest.approx(relative(weights * weighted(AXIS), weights * values))


@every_matrix_fitter
def test_very_many_samples_are_fitted_and_all_judged(fitter):
    """20,000 samples are enough for each method to thin or to sketch them."""
    z, function = 1j * np.geomspace(0.1, 30, 20_000), modes((2, 2))
    values = delayed(z, (2, 2))
    fit = fitter(z, values, tol=1e-4, real=True)
    assert relative(fit(z), values) == pytest.approx(fit.error)
    assert fit.error <= 1e-4
    assert distance(function.poles, fit.poles()) < 1e-3


@every_matrix_fitter
def test_many_entries_are_fitted(fitter):
    function = modes((12, 10), np.r_[POLES, 2.5 * POLES])
    fit = fitter(AXIS, function(AXIS), 9, real=True)
    assert relative(fit(BETWEEN), function(BETWEEN)) < 1e-9


@by_entry
def test_a_high_degree_with_weights_finds_a_forest_of_resonances(fitter):
    heights = np.geomspace(1, 1e4, 60)
    poles = np.outer(heights, [-0.01 + 1j, -0.01 - 1j]).ravel()
    z, function = 1j * np.geomspace(0.5, 2e4, 400), modes((2, 2), poles)
    fit = fitter(z, function(z), 130, real=True, weights=1 / abs(function(z)))
    assert np.abs(fit(1j * heights) / function(1j * heights) - 1).max() < 1e-6


def test_noise_on_a_repeated_sample_near_zero_is_no_disagreement():
    values = AXIS**4 * VALUES
    repeated = np.append(values, values[0] + 1e-3 * abs(values).mean())
    assert abs(repeated[-1]) > 10 * abs(repeated[0])
    assert rational.aaa(np.append(AXIS, AXIS[0]), repeated, 3).degree == 3
