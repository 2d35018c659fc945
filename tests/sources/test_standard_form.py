from functools import cache

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import benchmarks_slicot
from benchmarks_slicot import measures
from mor_fit import Descriptor
from mor_fit.lti.state_space import Realization
from mor_fit.sources import models, standard_form
from mor_fit.sources.conversion import as_source
from tests.sources.systems import rod_response, rotation, second_difference, solved, units

# s + 1/(s + 1)
IMPROPER = Descriptor(
    np.diag([1, 1, -1]), [0, -1, 1], [1, 0, 1], E=[[0, 1, 0], [0, 0, 0], [0, 0, 1]]
)


@cache
def benchmark(name):
    """The model and its source, which is converted once for all tests."""
    model = benchmarks_slicot.load(name)
    return model, as_source(model)


def test_an_improper_model_is_split_but_evaluated_whole():
    source, omega = as_source(IMPROPER), np.array([0, 1, 1e9])
    assert (source.kind, source.improper, source.feedthrough) == ("dense", True, None)
    assert (source.polynomial.tolist(), source.resolvent.poles.tolist()) == ([[[1]]], [-1])
    np.testing.assert_allclose(source.evaluate(omega).ravel(), 1j * omega + 1 / (1j * omega + 1))


@pytest.mark.parametrize("seed", range(48))
def test_a_weierstrass_form_is_recovered_from_any_basis(seed):
    rng = np.random.default_rng(seed)
    finite, chains, (p, m) = rng.integers(20), rng.integers(1, 5, 2), rng.integers(1, 4, 2)
    J = rng.standard_normal((finite, finite)) / np.sqrt(finite + 1) - 2 * np.eye(finite)
    N = scipy.linalg.block_diag(*[np.eye(k, k=1) for k in chains])
    n, speed, proper = finite + len(N), 10.0 ** rng.integers(-6, 10), seed % 3 == 0
    B, C = rng.standard_normal((n, m)), rng.standard_normal((p, n))
    B[finite:] *= not proper
    left, right = (rotation(n, rng) * 10 ** rng.uniform(-5, 5, n) ** (seed % 2) for _ in range(2))
    A = left.T @ scipy.linalg.block_diag(J, np.eye(len(N))) @ right
    E = left.T @ scipy.linalg.block_diag(np.eye(finite), N) @ right / speed
    source = as_source(Descriptor(A, left.T @ B, C @ right, E=E))

    terms = [-C[:, finite:] @ np.linalg.matrix_power(N, k) @ B[finite:] for k in range(max(chains))]
    assert source.dense.order == finite
    assert len(source.polynomial) == (0 if proper else max(chains) - 1)
    assert source.dense.D.any() != proper  # a strictly proper model stays so, exactly
    for k, term in enumerate(source.polynomial, 1):
        np.testing.assert_allclose(term * speed**k, terms[k], atol=1e-8)
    points = 1j * np.array([0.1, 1, 10])
    expected = solved(Realization(J, B[:finite], C[:, :finite], terms[0]), points)
    np.testing.assert_allclose(source.resolvent(speed * points), expected, atol=1e-8)


def test_a_constrained_chain_of_index_three_has_the_poles_of_the_shorter_chain():
    n = 6  # the last mass is held still by a Lagrange multiplier
    K, G = second_difference(n).toarray(), units(n, [n - 1])
    A = np.block(
        [[0 * K, np.eye(n), 0 * G], [K, -0.1 * np.eye(n), G], [G.T, 0 * G.T, np.zeros((1, 1))]]
    )
    model = Descriptor(A, units(13, [n]), units(13, [2]).T, E=np.diag([1] * 12 + [0]))
    source = as_source(model)
    squares = -np.linalg.eigvalsh(K[:-1, :-1])
    np.testing.assert_allclose(
        np.sort(np.abs(source.resolvent.poles) ** 2), np.sort([*squares] * 2)
    )
    assert source.feedthrough.tolist() == [[0]]


def test_a_pole_within_rounding_of_zero_gives_nan():
    rng = np.random.default_rng(0)
    Q, rates = rotation(40, rng), np.geomspace(1e-14, 10, 40)
    model = Descriptor(-Q * rates @ Q.T, Q.sum(axis=1), Q.sum(axis=1))
    assert np.isnan(as_source(model).evaluate([0])).all()


def test_a_floating_capacitor_network_keeps_its_integrator():
    capacitance = np.array([[0.3, -0.3, 0], [-0.3, 0.3, 0], [0, 0, 0]]) * 1e-12
    conductance = np.array([[0.7, 0, -0.7], [0, 0.1, 0], [-0.7, 0, 0.7]]) / 3
    source = as_source(Descriptor(-conductance, [0, 0, 1], [0, 0, 1], E=capacitance))
    assert source.resolvent.poles.tolist() == [0]
    assert source.feedthrough.item() == pytest.approx(3 / 0.7 + 30)
    assert np.isnan(source.evaluate([0])).all()


@pytest.mark.parametrize(
    ("name", "improper", "band"),
    [
        ("tline", False, (1e7, 1e12)),
        ("peec", False, (0.1, 30)),
        ("MNA_1", True, (1e6, 1e12)),
        ("MNA_4", True, (1e6, 1e11)),
        ("heat-disc", False, (1e-2, 3)),
    ],
)
def test_benchmark_circuits_come_out_stable_and_accurate(name, improper, band):
    (model, source), omega = benchmark(name), np.geomspace(*band, 4)
    assert (source.kind, source.improper) == ("dense", improper)
    poles = source.resolvent.poles
    assert np.all(np.abs(poles) < 1 if model.dt else poles.real < 0)
    expected = solved(model, source.timebase.points(omega))
    errors = np.abs(source.evaluate(omega) - expected).max(axis=(1, 2))
    assert np.all(errors <= 1e-6 * np.abs(expected).max(axis=(1, 2)))


def test_a_circuits_sharpest_resonances_keep_their_height():
    model, source = benchmark("MNA_1")
    poles = source.resolvent.poles
    poles = poles[(poles.imag > 1e11) & (poles.imag < 6e11)]
    assert len(poles) == 4
    omega = np.concatenate([poles.imag, poles.imag + poles.real])
    expected = measures.response(model, omega)
    errors = np.abs(source.evaluate(omega) - expected).max(axis=(1, 2))
    assert np.all(errors <= 1e-5 * np.abs(expected).max(axis=(1, 2)))


@pytest.mark.parametrize("converted", [False, True])
@pytest.mark.parametrize("outputs", [1, 2])
def test_an_ill_conditioned_mass_matrix_costs_no_digits(converted, outputs):
    # E = H diag(masses) Hᵀ is exact in float64, and H Hᵀ = n I, so the modes are known exactly.
    n, rng = 128, np.random.default_rng(0)
    H, masses = scipy.linalg.hadamard(n), 2.0 ** -rng.integers(0, 29, n)
    B, C = rng.standard_normal((n, 2)), rng.standard_normal((outputs, n))
    source = as_source(model := Descriptor(-np.eye(n), B, C, E=H * masses @ H.T))
    assert not converted or source.kind == "dense"
    omega = np.geomspace(1e-3, 1e8, 23)
    expected = np.array([C @ H / (1j * w * n * masses + 1) @ H.T @ B / n for w in omega])
    np.testing.assert_allclose(source.evaluate(omega), expected, rtol=1e-9)
    assert not np.allclose(solved(model, 1j * omega), expected, rtol=1e-9, atol=0)


def test_the_transmission_line_is_right_to_nine_digits():
    (model, source), omega = benchmark("tline"), np.geomspace(1e11, 6e11, 12)
    assert source.kind == "dense"
    expected = [refined_in_long_double(model, 1j * w) for w in omega]
    np.testing.assert_allclose(source.evaluate(omega), expected, rtol=1e-9)


def refined_in_long_double(model, s):
    if np.finfo(np.longdouble).eps > 1e-18:
        pytest.skip("long double is no wider than double here")
    A, B, C, E = (scipy.sparse.csc_array(m).toarray() for m in (model.A, model.B, model.C, model.E))
    factors = scipy.linalg.lu_factor(s * E - A)
    x = scipy.linalg.lu_solve(factors, B).astype(np.clongdouble)
    x += scipy.linalg.lu_solve(factors, (B + A @ x - s * (E @ x)).astype(complex))
    return (C @ x).astype(complex)


def test_the_stop_band_survives_a_mass_matrix():
    n, omega = 120, np.geomspace(1, 3e4, 30)
    E = scipy.sparse.diags_array([0.2, 1, 0.2], offsets=[-1, 0, 1], shape=(n, n))
    source = as_source(
        Descriptor(E @ second_difference(n), E @ units(n, [20]), units(n, [100]).T, E=E)
    )
    assert source.kind == "dense"
    np.testing.assert_allclose(
        source.evaluate(omega).ravel(), rod_response(n, 20, 100, 1j * omega), 1e-5
    )


def test_a_few_frequencies_do_not_pay_for_the_conversion(monkeypatch):
    monkeypatch.setattr(models, "standard_form", lambda *_: pytest.fail("converted"))
    assert as_source(IMPROPER).evaluate([1]).item() == pytest.approx(0.5 + 0.5j)


def test_a_conversion_that_disagrees_with_direct_solves_is_not_used(monkeypatch):
    eliminate = standard_form.eliminate
    monkeypatch.setattr(standard_form, "eliminate", lambda *given: (eliminate(*given)[0], None))
    source = as_source(IMPROPER)
    assert (source.kind, source.dense, source.improper) == ("sparse", None, True)
    np.testing.assert_allclose(source.evaluate(np.ones(500)), 0.5 + 0.5j)


@pytest.mark.parametrize("rotated", [False, True])
@pytest.mark.parametrize("ask", [lambda source: source.dense, lambda source: source.evaluate([1])])
def test_a_singular_pencil_is_refused(rotated, ask):
    rng = np.random.default_rng(0)
    left, right = (rotation(3, rng) if rotated else np.eye(3) for _ in range(2))
    A, E = left @ np.diag([-1, -2, 0]) @ right, left @ np.diag([1, 1, 0]) @ right
    with pytest.raises(ValueError, match="source has no transfer function"):
        ask(as_source(Descriptor(A, left[:, 0], right[0], E=E)))
