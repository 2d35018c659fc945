import control
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

from mor_fit.sources.conversion import as_source

s, z = control.tf("s"), control.tf([1, 0], 1, 0.1)


def by_polynomials(system, points):
    return np.moveaxis(system(points, squeeze=False), 2, 0)


@pytest.mark.parametrize(
    ("entries", "states"),
    [
        ([[1 / (s + 1) ** 4], [1 / (s * (s + 1) ** 4)]], 5),
        ([[1 / (s / 1e10 + 1) ** 4], [1 / (s * (s / 1e10 + 1) ** 4)]], 5),
        ([[1 / (s + 1) ** 8, 1 / ((s + 3) * (s + 1) ** 7)]], 9),
        ([[k / (s - 1), k / ((s - 1) * (s + 2))] for k in (1, 2)], 2),
        ([[1 / (s - 1), 0 * s], [0 * s, 1e-15 / (s - 1)]], 2),
        ([[1e-12 / (s - 1)], [1e9 / ((s - 1) * (s + 1))]], 2),
        ([[1 / (s * s + 1) ** 2], [1 / ((s * s + 1) * (s + 1))]], 5),
        ([[(s - 1) / ((s - 1) * (s + 2))]], 1),
        ([[1 / ((s + 1) ** 5 * (s + 1e4) * (s - 1e8))]], 7),
        ([[(z + 2) / z**3], [1 / z**2]], 3),
        ([[1 / (z - 1.5) ** 2], [1 / ((z - 1.5) * (z - 0.99) * z)]], 4),
    ],
)
def test_the_realization_is_minimal(entries, states):
    system = control.combine_tf(entries)
    source = as_source(system)
    assert source.dense.order == states
    low, high = source.estimate_band()
    omega = np.geomspace(low / 7, high * 0.9, 20)
    expected = by_polynomials(system, source.timebase.points(omega))
    np.testing.assert_allclose(source.evaluate(omega), expected, 1e-9)
    errors = np.abs(source.resolvent(source.timebase.points(omega)) - expected)
    assert np.all(errors.max(axis=0) <= 1e-8 * np.abs(expected).max(axis=0))


def test_a_shared_double_integrator_stays_exactly_at_zero():
    source = as_source(control.combine_tf([[1 / s**2], [(s + 3) / s]]))
    assert source.resolvent.poles.tolist() == [0, 0]
    assert source.feedthrough.tolist() == [[0], [1]]


@pytest.mark.parametrize("seed", range(6))
def test_a_converted_state_space_model_gets_its_own_order_back(seed):
    rng = np.random.default_rng(seed)
    modes = [
        [[d * w, w], [-w, d * w]]
        for w, d in zip(np.geomspace(0.1, 100, 6), rng.normal(0, 0.05, 6), strict=True)
    ]
    A = scipy.linalg.block_diag(*modes)
    system = control.ss(A, rng.standard_normal((12, 3)), rng.standard_normal((2 + seed % 3, 12)), 0)
    poles = as_source(control.tf(system)).resolvent.poles
    np.testing.assert_allclose(np.sort_complex(poles), np.sort_complex(system.poles()), 1e-8)


@pytest.mark.parametrize("cutoff", [1e-5, 1, 1e10])
def test_a_high_order_filter_is_right_through_its_stop_band(cutoff):
    source = as_source(control.tf(*scipy.signal.butter(20, cutoff, analog=True)))
    ratio = np.geomspace(1e-3, 1e7, 60)  # at the top, the highest power of s would overflow
    found = np.abs(source.evaluate(cutoff * ratio).ravel())
    np.testing.assert_allclose(found, 1 / np.sqrt(1 + ratio**40), 1e-9)


def test_an_improper_transfer_function_is_evaluated_whole():
    source = as_source(2 * s**2 + s + 3 + 1e-9 / (s + 1))
    assert (source.improper, source.feedthrough) == (True, None)
    assert source.polynomial.ravel().tolist() == [1, 2]
    assert source.resolvent(np.zeros(1)).item() - 3 == pytest.approx(1e-9, rel=1e-6)
    np.testing.assert_allclose(source.evaluate([1, np.inf]).ravel(), [1 + 1j, np.nan], 1e-8)
