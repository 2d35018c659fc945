import numpy as np
import pytest
import scipy.linalg

from mor_fit.lti.state_space import Realization, Resolvent
from tests.sources.systems import second_difference, solved

POINTS = 0.1 + 1j * np.geomspace(0.01, 100, 40)


def around(A, p, m, rng):
    n = len(A)
    return Realization(A, *(rng.standard_normal(shape) for shape in [(n, m), (p, n), (p, m)]))


def shuffled_blocks(A, rng):
    blocks = [A[k : k + 3, k : k + 3] for k in range(6, len(A), 3)]
    A = scipy.linalg.block_diag(np.eye(3, k=1), np.eye(2, k=1) - np.eye(2), -1, *blocks)
    order = rng.permutation(len(A))
    return A[np.ix_(order, order)]


STRUCTURES = {
    "general": lambda A, rng: A,
    "complex": lambda A, rng: A + 1j * A.T**2,
    "symmetric": lambda A, rng: A + A.T,
    "real poles": lambda A, rng: np.triu(A, 1) / 9 - np.diag(np.arange(1.0, len(A) + 1)),
    "defective": lambda A, rng: np.triu(A, 1) / 3 - np.eye(len(A)),
    "blocks, some defective": shuffled_blocks,
}


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize(("n", "p", "m"), [(9, 1, 1), (48, 2, 3), (48, 4, 2)])
def test_agrees_with_direct_solves(structure, n, p, m):
    rng = np.random.default_rng(0)
    system = around(STRUCTURES[structure](rng.standard_normal((n, n)), rng), p, m, rng)
    resolvent, expected = Resolvent(system), solved(system, POINTS)
    tolerance = 1e-11 * np.abs(expected).max()
    np.testing.assert_allclose(resolvent(POINTS), expected, atol=tolerance, rtol=0)
    np.testing.assert_allclose(resolvent(POINTS[:1]), expected[:1], atol=tolerance, rtol=0)
    _, B, C, D = resolvent.system
    through_states = np.einsum("pn,nmk->kpm", C, resolvent.solve(POINTS, B[:, :, None])) + D
    np.testing.assert_allclose(through_states, expected, atol=tolerance, rtol=0)
    assert resolvent.poles.sum() == pytest.approx(np.trace(system.A))


def test_many_points_are_all_evaluated():
    double_lag = Realization(np.array([[-1.0, 1], [0, -1]]), np.eye(2), np.eye(2), np.zeros((2, 2)))
    lag = double_lag._replace(A=-np.eye(2))
    s = 1j * np.linspace(0, 9, 100_000)
    np.testing.assert_allclose(Resolvent(double_lag)(s)[:, 0, 1], 1 / (s + 1) ** 2)
    np.testing.assert_allclose(Resolvent(lag)(s)[:, 1, 1], 1 / (s + 1))


def test_infinity_gives_d_and_a_pole_gives_no_warning():
    integrator = Realization(np.zeros((1, 1)), np.ones((1, 1)), np.ones((1, 1)), np.full((1, 1), 3))
    values = Resolvent(integrator)(np.array([complex(0, np.inf), 0, 1]))[:, 0, 0]
    assert (values[0], values[2]) == (3, 4)
    assert not np.isfinite(values[1])
    assert Resolvent(Realization.static(np.ones((2, 3))))(POINTS).tolist() == [[[1] * 3] * 2] * 40


@pytest.mark.parametrize("gain", [1e-9, 1, 1e9])
@pytest.mark.parametrize("units", ["rising", "falling", "random"])
def test_a_chain_keeps_its_poles_whatever_the_units_of_its_states(units, gain):
    """Neighbours differ by a factor of only 1.4, which LAPACK's balancing leaves alone."""
    n = 100
    exponents = np.linspace(-8, 8, n) * (-1 if units == "falling" else 1)
    t = 10 ** (np.random.default_rng(0).permutation(exponents) if units == "random" else exponents)
    A, B, C = second_difference(n).toarray(), gain * np.eye(n)[:, [30]], np.eye(n)[[60]]
    resolvent = Resolvent(Realization(A * t / t[:, None], B / t[:, None], C * t, np.zeros((1, 1))))
    np.testing.assert_allclose(np.sort(resolvent.poles), np.linalg.eigvalsh(A), rtol=1e-9)
    np.testing.assert_allclose(resolvent(POINTS), solved(Realization(A, B, C, 0), POINTS), 1e-9)


def test_convection_is_not_mistaken_for_bad_scaling():
    """Making this A symmetric would spread B and C over 24 decades."""
    n = 100
    A = 30 * np.eye(n, k=-1) - 40 * np.eye(n) + 10 * np.eye(n, k=1)
    system = Realization(A, np.eye(n)[:, :1], np.eye(n)[-1:], np.zeros((1, 1)))
    expected = solved(system, POINTS)
    np.testing.assert_allclose(
        Resolvent(system)(POINTS), expected, atol=1e-11 * abs(expected).max()
    )


def test_scaling_evens_out_each_uncoupled_mode_and_is_exact():
    A = np.kron(np.diag([1.0, 2, 3]), [[-0.1, 1], [-1, -0.1]])
    t = np.repeat([1e-8, 1, 1e8], 2)
    system = Realization(A, 1 / t[:, None], t[None], np.zeros((1, 1)))
    scaled = system.scaled()
    assert np.all(np.abs(np.log2(scaled.B.T / scaled.C)) <= 2)
    assert np.array_equal(scaled.B.T * scaled.C, system.B.T * system.C)


def test_the_rounding_estimate_covers_the_error_where_the_modes_cancel():
    rates = np.arange(1.0, 9)
    lags = Realization(
        np.eye(8, k=-1) - np.diag(rates), np.eye(8)[:, :1], np.eye(8)[-1:], np.zeros((1, 1))
    )
    resolvent = Resolvent(lags)
    errors = np.abs(resolvent(POINTS)[:, 0, 0] - 1 / (POINTS[:, None] + rates).prod(axis=1))
    assert np.all(errors <= resolvent.rounding(POINTS)[:, 0, 0])
    assert resolvent.rounding(POINTS).max() < 1e-12
