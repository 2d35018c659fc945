"""What holds for every fitter, and for the value that it returns."""

import copy
import pickle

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
from tests.sources.systems import solved


@every_matrix_fitter
@complex_and_real
@pytest.mark.parametrize("shape", [(1, 3), (4, 2), (2, 3), (3, 3)], ids=str)
def test_a_rational_function_is_recovered_between_the_samples(fitter, real, shape):
    function = modes(shape)
    fit = fitter(AXIS, function(AXIS), real=real)
    assert fit.shape == shape
    assert fit.degree <= 5
    assert relative(fit(BETWEEN), function(BETWEEN)) < 1e-10
    assert distance(POLES, fit.poles()) < 1e-8
    np.testing.assert_allclose(fit(np.inf), function.constant, atol=1e-8)


@every_matrix_fitter
@complex_and_real
@pytest.mark.parametrize(
    ("shape", "degree"),
    [((4, 2), 0), ((1, 1), 1), ((2, 3), 1), ((1, 3), 4), ((3, 3), 4), ((4, 2), 7), ((2, 3), 30)],
    ids=str,
)
def test_realize_reproduces_the_fit(fitter, real, shape, degree):
    fit = fitter(AXIS, delayed(AXIS, shape), degree, real=real)
    system = fit.realize()
    assert fit.degree <= degree
    assert system.order <= degree * max(shape)
    assert relative(solved(system, BETWEEN), fit(BETWEEN)) < 1e-8
    if real:
        assert {matrix.dtype for matrix in system} == {np.dtype(float)}
        assert relative(fit(BETWEEN.conj()), fit(BETWEEN).conj()) < 1e-9
        assert set(fit.poles()) == set(fit.poles().conj())


@every_fitter
@complex_and_real
def test_an_exact_function_gets_no_spare_poles(fitter, real):
    fit = fitter(AXIS, modes()(AXIS), 12, real=real)
    assert relative(fit(BETWEEN), modes()(BETWEEN)) < 1e-10
    assert len(fit.poles()) == 4
    assert distance(POLES, fit.poles()) < 1e-8


@every_fitter
@complex_and_real
def test_a_lag_keeps_its_sign(fitter, real):
    z = 1j * np.geomspace(0.1, 100, 50)
    fit = fitter(z, -1 / (z + 2), 1, real=real)
    assert fit.poles() == pytest.approx([-2])
    assert fit(0) == pytest.approx(-0.5)
    assert len(fit.zeros()) == 0


@every_matrix_fitter
@complex_and_real
def test_repeated_poles_are_fitted(fitter, real):
    def chain(z):
        return np.stack([1 / (z + 1) ** 4, 1 / (z * (z + 1) ** 4)], axis=1)[:, :, None]

    fit = fitter(AXIS, chain(AXIS), 5, real=real)
    assert relative(solved(fit.realize(), BETWEEN), chain(BETWEEN)) < 1e-9


@every_matrix_fitter
@complex_and_real
@pytest.mark.parametrize("level", [0, 3])
def test_a_constant_has_no_states(fitter, real, level):
    D = level * np.arange(6.0).reshape(2, 3)
    system = fitter(AXIS, np.tile(D, (len(AXIS), 1, 1)), 6, real=real).realize()
    assert system.order == 0
    np.testing.assert_allclose(system.D, D, atol=1e-12)


@every_matrix_fitter
@complex_and_real
@pytest.mark.parametrize("silent", [np.s_[:, 0, 1], np.s_[:, 1], np.s_[:, :, 0]], ids=str)
def test_a_zero_channel_stays_zero(fitter, real, silent):
    values, expected = modes((2, 2))(AXIS), modes((2, 2))(BETWEEN)
    values[silent] = expected[silent] = 0
    fit = fitter(AXIS, values, 8, real=real)
    assert relative(solved(fit.realize(), BETWEEN), expected) < 1e-9


@every_fitter
@complex_and_real
@pytest.mark.parametrize("tol", [1e-2, 1e-9])
def test_a_tolerance_is_reached_at_a_low_degree(fitter, real, tol):
    values = delayed(AXIS)
    fit = fitter(AXIS, values, tol=tol, real=real)
    assert relative(fit(AXIS), values) == pytest.approx(fit.error, rel=1e-3, abs=1e-14)
    assert fit.error <= tol < fitter(AXIS, values, fit.degree - 3, real=real).error
    assert fit.errors.min() <= tol < fit.errors[0]


@every_fitter
@complex_and_real
def test_an_unreached_tolerance_warns_and_gives_the_best_iterate(fitter, real):
    values = modes()(AXIS) + noise(AXIS.shape, 1e-2)
    with pytest.warns(FitWarning, match=f"{fitter.__name__} did not reach tol=1e-08") as caught:
        fit = fitter(AXIS, values, 12, tol=1e-8, real=real)
    assert [warning.filename for warning in caught] == [__file__]
    assert relative(fit(AXIS), values) == pytest.approx(fit.errors.min(), rel=1e-6)


@every_matrix_fitter
@complex_and_real
def test_units_do_not_matter(fitter, real):
    values = delayed(AXIS, (2, 2))
    plain = fitter(AXIS, values, 7, real=real)
    for time, gain in [(1e10, 1e-100), (1e-7, 1e9)]:
        scaled = fitter(time * AXIS, gain * values, 7, real=real)
        assert relative(scaled(time * BETWEEN) / gain, plain(BETWEEN)) < 1e-6
        assert relative(solved(scaled.realize(), time * BETWEEN) / gain, plain(BETWEEN)) < 1e-6
        assert distance(plain.poles()[:4], scaled.poles() / time) < 1e-4


@every_matrix_fitter
@pytest.mark.parametrize(("real", "shift"), [(False, 3 - 40j), (True, 5)])
def test_a_shift_of_the_points_does_not_matter(fitter, real, shift):
    values = delayed(AXIS, (2, 2))
    plain, shifted = (fitter(AXIS + s, values, 7, real=real) for s in (0, shift))
    assert relative(shifted(BETWEEN + shift), plain(BETWEEN)) < 1e-6


@each(rational.block_aaa, rational.set_valued_aaa, rational.vector_fit, rational.rkfit)
@complex_and_real
def test_a_shift_of_the_values_does_not_matter(fitter, real):
    values, D = delayed(AXIS, (2, 2)), np.array([[4, -2], [0, 1]])
    plain, shifted = (fitter(AXIS, v, 11, real=real) for v in (values, values + D))
    assert relative(shifted(BETWEEN) - D, plain(BETWEEN)) < plain.error


@every_fitter
@complex_and_real
@pytest.mark.parametrize("region", ["circle", "interval", "disc"])
def test_the_points_may_lie_anywhere(fitter, real, region):
    rng = np.random.default_rng(0)
    z = {
        "circle": np.exp(2j * np.pi * np.arange(300) / 300),
        "interval": np.linspace(-1, 1, 300),
        "disc": np.sqrt(rng.random(300)) * np.exp(2j * np.pi * rng.random(300)),
    }[region]
    fit = fitter(z[::2], np.exp(z[::2]) / (z[::2] - 1.5), tol=1e-10, real=real)
    assert relative(fit(z), np.exp(z) / (z - 1.5)) < 1e-8
    assert distance([1.5], fit.poles()) < 1e-4


@every_fitter
def test_a_complex_fit_needs_no_symmetry(fitter):
    fit = fitter(AXIS, 1j / (AXIS + 1 - 2j) + (2 + 1j) / (AXIS - 3 - 9j), 2)
    assert fit.poles() == pytest.approx([-1 + 2j, 3 + 9j])


@each(rational.aaa, rational.block_aaa, rational.vector_fit, rational.rkfit)
@complex_and_real
def test_a_growing_function_is_fitted_and_never_realized_wrongly(fitter, real):
    fit = fitter(AXIS, AXIS + 1 / (AXIS + 1), real=real)
    assert relative(fit(BETWEEN), BETWEEN + 1 / (BETWEEN + 1)) < 1e-10
    assert fit.poles() == pytest.approx([-1])
    assert np.isinf(fit(np.inf))
    with pytest.raises(ValueError, match="improper"):
        fit.realize()


@every_fitter
@pytest.mark.parametrize("shape", [(), (1, 1)], ids=str)
def test_values_are_shaped_like_the_points_and_the_samples(fitter, shape):
    fit = fitter(AXIS, modes(shape)(AXIS), 4)
    for points in (2j, [1j], [], np.ones((2, 5), int)):
        assert fit(points).shape == np.shape(points) + shape
    assert np.isnan(fit(np.nan))


@every_fitter
def test_a_fit_is_immutable_and_shares_nothing_with_its_caller(fitter):
    points, values = AXIS.copy(), delayed(AXIS)
    fit = fitter(points, values, 5, real=True)
    assert np.array_equal(points, AXIS)
    assert np.array_equal(values, delayed(AXIS))
    before = fit(BETWEEN)
    for array in (points, values, fit.poles(), *fit.realize()):
        array[:] = 7
    for name in ("error", "degree", "real", "new"):
        with pytest.raises(AttributeError):
            setattr(fit, name, 1)
    with pytest.raises(ValueError, match="read-only"):
        fit.errors[0] = 0
    assert np.array_equal(fit(BETWEEN), before)


@every_matrix_fitter
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_fit_is_small_and_survives_pickling(fitter, clone):
    z = 1j * np.geomspace(0.1, 30, 300)
    fit = fitter(z, delayed(z, (2, 3)), 5, real=True)
    twin = clone(fit)
    assert np.array_equal(twin(BETWEEN), fit(BETWEEN))
    assert np.array_equal(twin.errors, fit.errors)
    assert not twin.errors.flags.writeable
    assert "real, 2 x 3, degree 5, relative RMSE" in repr(twin)
    assert len(pickle.dumps(fit)) < 16 * len(z) * 6 / 4


@every_matrix_fitter
def test_the_same_call_gives_the_same_fit(fitter):
    first, second = (fitter(AXIS, delayed(AXIS, (2, 3)), 6)(BETWEEN) for _ in range(2))
    assert np.array_equal(first, second)
