"""The three barycentric forms, their linearization, and nonlinear eigenvalue problems."""

import numpy as np
import pytest
import scipy.linalg
import scipy.special

from mor_fit import rational
from tests.rational.functions import (
    AXIS,
    BETWEEN,
    complex_and_real,
    delayed,
    distance,
    every_fitter,
    every_matrix_fitter,
    modes,
    noise,
    relative,
)
from tests.sources.systems import solved

SUPPORT = np.array([0, 1 + 2j, -3j, 4])
every_form = pytest.mark.parametrize("letter", "ABC")


def form(letter, p, m):
    """A form with random terms, and the same function's Cₖ and Dₖ."""
    F, W, w = noise((4, p, m), 1, seed=1), noise((4, p, p), 1, seed=2), noise((4,), 1, seed=3)
    if letter == "A":
        D = w[:, None, None] * np.eye(p)
        return rational.ScalarBarycentric(SUPPORT, F, w), D @ F, D
    if letter == "B":
        return rational.MatrixBarycentric(SUPPORT, F, W), W @ F, W
    return rational.GeneralBarycentric(SUPPORT, F, W), F, W


def summed(terms, z):
    return sum(term / (z - node) for term, node in zip(terms, SUPPORT, strict=True))


def nearness_to_singular(matrix):
    s = np.linalg.svd(matrix, compute_uv=False)
    return s[-1] / s[0]


@every_form
@pytest.mark.parametrize(("p", "m"), [(1, 1), (2, 3), (3, 1), (6, 2)])
def test_a_form_is_its_formula(letter, p, m):
    function, C, D = form(letter, p, m)
    expected = np.array([np.linalg.solve(summed(D, z), summed(C, z)) for z in BETWEEN])
    assert (function.degree, function.shape) == (3, (p, m))
    assert relative(function(BETWEEN), expected) < 1e-13
    assert relative(solved(function.realize(), BETWEEN), expected) < 1e-11
    assert relative(function(np.inf), np.linalg.solve(D.sum(axis=0), C.sum(axis=0))) < 1e-12


@every_form
def test_a_form_is_exact_at_its_support_points_and_continuous_there(letter):
    function, C, D = form(letter, 3, 2)
    assert letter == "C" or np.array_equal(function(SUPPORT), function.values)
    for offset in (0, 1e-15, 1e-200, 1e-320):
        assert relative(function(SUPPORT + offset), np.linalg.solve(D, C)) < 1e-12


@every_form
def test_poles_and_zeros_are_where_the_sums_are_singular(letter):
    function, C, D = form(letter, 3, 3)
    poles, zeros = function.poles(), function.zeros()
    assert (len(poles), len(zeros)) == (3 if letter == "A" else 9, 9)
    assert max(np.linalg.svd(summed(D, z), compute_uv=False)[-1] for z in poles) < 1e-10
    assert max(nearness_to_singular(summed(C, z)) for z in zeros) < 1e-11
    assert distance(zeros, scipy.linalg.eigvals(*function.linearize())) < 1e-9


@every_form
def test_only_a_square_function_has_zeros(letter):
    function = form(letter, 2, 3)[0]
    for method in (function.zeros, function.linearize):
        with pytest.raises(ValueError, match="needs a square function, and this one is 2 x 3"):
            method()


def test_a_polynomial_has_zeros_but_no_poles_and_no_realization():
    square = rational.ScalarBarycentric([-1, 0, 1], [-3, -4, -3], [1, -2, 1], real=True)
    assert square(5) == pytest.approx(21)
    assert sorted(square.zeros().real) == pytest.approx([-2, 2])
    assert len(square.poles()) == 0
    with pytest.raises(ValueError, match="improper"):
        square.realize()


def test_a_form_keeps_its_own_frozen_terms():
    values = np.array([1j, 2, 3])
    function = rational.ScalarBarycentric([0, 1, 2], values, [1, -1, 1])
    values[0] = 9
    assert function(0) == 1j
    with pytest.raises(ValueError, match="read-only"):
        function.weights[0] = 2
    with pytest.raises(AttributeError):
        function.support = values


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (rational.ScalarBarycentric, ([0, 0], [1, 2], [1, 1]), "distinct"),
        (rational.ScalarBarycentric, ([0, 1], [1, 2, 3], [1, 1]), "values must have shape"),
        (rational.ScalarBarycentric, ([0, 1], [1, np.nan], [1, 1]), "values must be finite"),
        (rational.ScalarBarycentric, ([], [], []), "n >= 1"),
        (rational.MatrixBarycentric, ([0], np.ones((1, 2, 3)), np.ones((1, 3, 3))), "n, 2, 2"),
        (rational.GeneralBarycentric, ([0], np.ones((1, 2, 3)), [1]), "n, 2, 2"),
    ],
)
def test_wrong_terms_are_named(kind, arguments, message):
    with pytest.raises(ValueError, match=message):
        kind(*arguments)


def test_a_form_is_real_only_with_conjugate_terms():
    with pytest.raises(ValueError, match="conjugate"):
        rational.ScalarBarycentric([1j, -1j], [1j, 1j], [1, 1], real=True)


@complex_and_real
def test_the_least_squares_form_fits_on_a_given_support(real):
    support, function = [-1, -2 + 3j, -2 - 3j], modes((2, 3))
    fit = rational.barycentric_fit(AXIS, function(AXIS), support=support, iterations=0, real=real)
    assert set(fit.support) == set(support)
    assert relative(fit(BETWEEN), function(BETWEEN)) < 1e-11


def test_the_least_squares_form_averages_noise_that_interpolation_keeps():
    function = modes((2, 2))
    values = function(AXIS) + noise((len(AXIS), 2, 2), 1e-2)
    smooth, through = (
        relative(fitter(AXIS, values, 2)(BETWEEN), function(BETWEEN))
        for fitter in (rational.barycentric_fit, rational.block_aaa)
    )
    assert smooth < through / 3


def test_reweighting_lowers_the_true_error():
    once, again = (rational.barycentric_fit(AXIS, delayed(AXIS), 8, iterations=k) for k in (0, 5))
    assert (len(once.errors), len(again.errors)) == (1, 6)
    assert again.error < 0.7 * once.error


@every_fitter
@complex_and_real
def test_scalar_zeros_are_found(fitter, real):
    zeros = np.array([3, -1 + 4j, -1 - 4j])
    values = np.poly1d(zeros, r=True)(AXIS) / np.poly1d([-1, -2, -4, -7, -9], r=True)(AXIS)
    found = fitter(AXIS, values, 5, real=real).zeros()
    assert distance(zeros, found) < 1e-6
    assert len(found) == 3


@every_matrix_fitter
@complex_and_real
def test_zeros_are_the_transmission_zeros(fitter, real):
    function = modes((2, 2))
    zeros = fitter(AXIS, function(AXIS), real=real).zeros()
    assert len(zeros) == 4
    assert max(map(nearness_to_singular, function(zeros))) < 1e-8


@every_matrix_fitter
@complex_and_real
def test_zeros_solve_a_delay_eigenvalue_problem(fitter, real):
    """z = a + b exp(−z) has the roots a + Wₖ(b exp(−a)), with Lambert's W."""
    a, b, radius = np.array([-1, 0.5, -2]), np.array([-2, -1, 1]), 6
    T = np.array([[1, 2, 0], [0, 1, -1], [1, 0, 3]])
    A, B = (T * diagonal @ np.linalg.inv(T) for diagonal in (a, b))
    roots = np.ravel([a + scipy.special.lambertw(b * np.exp(-a), k) for k in range(-3, 4)])
    z = radius * np.exp(2j * np.pi * np.arange(200) / 200)
    values = z[:, None, None] * np.eye(3) - A - np.exp(-z)[:, None, None] * B
    found = fitter(z, values, tol=1e-9, real=real).zeros()
    expected, found = roots[abs(roots) < radius], found[abs(found) < radius]
    assert len(found) == len(expected) == 7
    assert distance(expected, found) < 1e-5
