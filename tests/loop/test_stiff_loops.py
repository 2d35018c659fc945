"""Loops that span many decades, in each form, against closed-loop roots found with 120 digits."""

import collections
import functools
import operator

import control
import mpmath
import numpy as np
import pytest

from mor_fit import Descriptor, FitWarning, check_loop, reduce
from mor_fit.sources.transfer import TransferSource

s = control.tf("s")
FORMS = ("transfer function", "state space", "descriptor")


def polynomials(system):
    """The numerator and denominator of a SISO TransferFunction, from the lowest power up."""
    return [
        np.array([mpmath.mpf(float(c)) for c in part[0][0][::-1]])
        for part in (system.num, system.den)
    ]


def truly_stable(plant_factors, controller_terms):
    """For the product of the factors in a loop with the sum of the terms."""
    add, times = np.polynomial.polynomial.polyadd, np.convolve
    with mpmath.workdps(120):
        num, den = polynomials(controller_terms[0])
        for above, below in map(polynomials, controller_terms[1:]):
            num, den = add(times(num, below), times(above, den)), times(den, below)
        for above, below in map(polynomials, plant_factors):
            num, den = times(num, above), times(den, below)
        characteristic = add(num, den)
        n = len(characteristic) - 1
        companion = mpmath.matrix(np.eye(n, k=-1).tolist())
        companion[:, n - 1] = mpmath.matrix(list(-characteristic[:-1] / characteristic[-1]))
        roots = mpmath.eig(companion, left=False, right=False)
        return all(abs(root) < 1 if plant_factors[0].dt else root.real < 0 for root in roots)


def in_form(form, parts, join):
    if form == "transfer function":
        return functools.reduce(join, parts)
    system = functools.reduce(join, map(control.ss, parts))
    if form == "state space":
        return system
    # Each equation in its own units, and the output as an algebraic state.
    n = system.nstates
    rows = np.diag(3.0 ** np.arange(n + 1))
    A = np.block([[system.A, np.zeros((n, 1))], [system.C, -np.ones((1, 1))]])
    B, E = np.vstack([system.B, system.D]), np.diag([1.0] * n + [0])
    return Descriptor(rows @ A, rows @ B, np.eye(1, n + 1, n), E=rows @ E, dt=system.dt)


def random_pid_loop(seed):
    """The plant's factors, of which the last is a fast lag, and the PID's three terms."""
    rng = np.random.default_rng(seed)

    def size(low, high):
        return 10 ** rng.uniform(low, high)

    w = size(-3, 3)
    factors = [1 / (s / (w * size(-0.7, 0.7)) + 1) for _ in range(rng.integers(1, 4))]
    extras = [w / s, 1 / (s / (0.2 * w) - 1), 1 / ((s / (3 * w)) ** 2 + 0.2 * s / w + 1)]
    extras += [(s / (w * 3e-3) + 1) / (s / (w * 1e-3) + 1)]
    factors += [extra for extra in extras if rng.random() < 0.2]
    factors.append(1 / (s / (w * size(2, 9)) + 1))
    gain, filter_rate = size(-0.7, 1), w * size(1, 9)
    terms = [control.tf(gain, 1, 0), gain * w * size(-3, 0.3) / s]
    terms.append(gain * size(-1.5, 0) / w * s / (s / filter_rate + 1))
    if seed % 2 == 0:
        return factors, terms
    dt = size(-2.5, -0.7) / w
    factors = [factor.sample(dt, "bilinear") for factor in factors]
    return factors, [control.tf(gain, 1, dt), *(t.sample(dt, "backward_diff") for t in terms[1:])]


def count_verdicts(seeds):
    """How often each (form, discrete, truth, stable, certified) occurs."""
    counts = collections.Counter()
    for seed in seeds:
        factors, terms = random_pid_loop(seed)
        for form in FORMS:
            plant, reduced = (in_form(form, f, operator.mul) for f in (factors, factors[:-1]))
            controller = in_form(form, terms, operator.add)
            # Multiplying out rounds the coefficients, and the rounded ones are what is checked.
            given = ([plant], [controller]) if form == "transfer function" else (factors, terms)
            truth, check = truly_stable(*given), check_loop(plant, reduced, controller)
            open_verdict = "rounding" in str(check)
            assert truth or not (check.certified or check.stable), (seed, form)
            assert check.stable == truth or (open_verdict and form == FORMS[0]), (seed, form)
            counts[form, bool(seed % 2), truth, check.stable, check.certified] += 1
    return counts


def test_random_pid_loops():
    counts = count_verdicts(range(20))
    stable = sum(n for (*_, truth, _, _), n in counts.items() if truth)
    certified = sum(n for (*_, certified), n in counts.items() if certified)
    assert 20 < stable < 55
    assert certified > 0.85 * stable


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("time_constant", [1e-5, 1e-12])
@pytest.mark.parametrize(("integral_gain", "stable"), [(5, False), (0.5, True)])
def test_a_pid_with_a_fast_filter(form, time_constant, integral_gain, stable):
    plant = 1 / ((s + 1) ** 3 * (s / 50 + 1))
    terms = [control.tf(2, 1, 0), integral_gain / s, 0.5 * s / (time_constant * s + 1)]
    assert truly_stable([plant], terms) == stable
    check = check_loop(plant, 1 / (s + 1) ** 3, in_form(form, terms, operator.add))
    assert check.stable == check.certified == stable


@pytest.mark.parametrize(("integral_gain", "stable"), [(5, False), (0.5, True)])
def test_a_stiff_loop_too_large_for_exact_arithmetic(integral_gain, stable):
    rates = np.geomspace(1e2, 1e10, 60)
    reduced = control.ss(1 / (s + 1) ** 3)
    plant = reduced * control.ss(-np.diag(rates), rates[:, None], np.full((1, 60), 1 / 60), 0)
    check = check_loop(plant, reduced, 2 + integral_gain / s + 0.5 * s / (1e-9 * s + 1))
    assert check.stable == check.certified == stable


@pytest.mark.parametrize(("gain", "stable"), [(0.4, False), (0.6, True)])
@pytest.mark.parametrize("form", FORMS)
def test_a_slow_unstable_pole_beside_fast_leads(form, gain, stable):
    factors = [(s + 2) / (s - 1), *[(s / 3 + 1) / (s / 3000 + 1)] * 3]
    controller = gain / (s / 3 + 1) ** 3
    assert truly_stable(factors, [controller]) == stable
    plant = in_form(form, factors, operator.mul)
    check = check_loop(plant, plant, controller)
    assert check.stable == check.certified == stable
    assert "hidden" not in check.reason


@pytest.mark.parametrize("plant", [1 / (s + 1), 1 / (s + 1) ** 3, 1 / (s * (s + 1)), 1 / (s - 1)])
@pytest.mark.parametrize("integral_gain", [0.5, 50])
def test_an_ideal_pid(plant, integral_gain):
    controller, full = 2 + integral_gain / s + 0.5 * s, plant * (s + 101) / (s + 100)
    check = check_loop(full, plant, controller)
    assert check.stable == check.certified == truly_stable([full], [controller])
    assert check.margin == 0
    if check.stable:
        at = check.response.margin.sel(omega=[0.1, 10, 1000], method="nearest")
        P, K = plant(1j * at.omega.values), controller(1j * at.omega.values)
        np.testing.assert_allclose(at, abs(1 + P * K) / np.hypot(1, abs(P)) / np.hypot(1, abs(K)))


def test_ideal_pids_round_a_mimo_plant():
    plant = control.ss(control.tf([[[1], [0.1]], [[0.2], [1]]], [[[1, 3, 2]] * 2, [[1, 2, 1]] * 2]))
    for integral_gain, stable in ((0.5, True), (50, False)):
        pid, lag = [0.5, 2, integral_gain], [1, 0]
        controller = control.tf([[pid, [0]], [[0], pid]], [[lag, [1]], [[1], lag]])
        check = check_loop(plant, reduce(plant, 4), controller)
        assert check.stable == check.certified == stable


def test_an_unstable_pole_that_the_controller_cancels_in_itself():
    check = check_loop(1 / (s + 1), 1 / (s + 1), control.tf([1, -2], [1, -2]))
    assert (check.certified, check.stable) == (False, False)
    assert "controller has a hidden unstable mode, at 2" in check.reason


@pytest.mark.parametrize("channels", [1, 2])
def test_a_faulty_conversion_gives_a_warning_and_no_certificate(monkeypatch, channels):
    plant = control.append(*[control.ss(1 / (s + 1) ** 3)] * channels)
    pi = 2 + 5 / s  # unstable, but stable without its integrator
    controller = control.combine_tf([[pi, 0 * pi], [0 * pi, pi]]) if channels == 2 else pi
    convert = TransferSource.dense.fget
    faulty = property(
        lambda self: (own := convert(self))._replace(C=0 * own.C, A=own.A - np.eye(own.order))
    )
    monkeypatch.setattr(TransferSource, "dense", faulty)
    with pytest.warns(FitWarning, match="controller differs from the system as it was given"):
        check = check_loop(plant, plant, controller)
    assert not check.certified
    assert check.stable is (False if channels == 1 else None)
