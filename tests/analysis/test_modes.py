"""Reduction.modes."""

import dataclasses

import control
import numpy as np

import mor_fit

s = control.tf("s")
SOME = mor_fit.reduce(1 / (s + 1), 1)


def modes(system):
    return dataclasses.replace(SOME, system=control.ss(system)).modes


def test_poles_are_those_of_python_control(reduced):
    result = reduced[1]
    with np.errstate(invalid="ignore"):
        frequency, damping, poles = control.damp(result.system, doprint=False)
    rows = [k for k in np.argsort(frequency) if poles[k].imag >= 0]
    np.testing.assert_allclose(result.modes.pole, poles[rows], atol=1e-9)
    np.testing.assert_allclose(result.modes.frequency, frequency[rows], atol=1e-9)
    moving = frequency[rows] > 1e-9
    np.testing.assert_allclose(result.modes.damping[moving], damping[rows][moving])


def test_peaks_have_their_closed_form():
    table = modes(3 / (s - 0.5) + 2 / (s + 4) + 50 / (s**2 + 0.2 * s + 100) + 1 / (s**2 + 400) + 7)
    np.testing.assert_allclose(table.damping, [-1, 1, 0.01, 0], atol=1e-12)
    np.testing.assert_allclose(table.peak, [6, 0.5, 25 / np.sqrt(1 - 1e-4), np.inf], rtol=1e-5)


def test_a_repeated_pole_shares_its_peak():
    table = modes(2 / (s + 1) ** 3 + 1 / s**2 + 1 / (s + 50))
    copies = 1 + (table.pole.imag.values > 0)  # rounding may have made a pair of two of them
    np.testing.assert_allclose(
        np.repeat(table.pole.values, copies), [0, 0, -1, -1, -1, -50], atol=1e-3
    )
    peaks = np.repeat(table.peak.values, copies)
    np.testing.assert_allclose(peaks, [np.inf, np.inf, 2, 2, 2, 0.02], rtol=1e-5)


def test_discrete_poles_at_the_origin_and_on_the_negative_axis():
    table = modes(control.tf(1, [1, 0.5], 0.1) + control.tf(3, [1, 0], 0.1))
    np.testing.assert_allclose(table.frequency, [10 * np.hypot(np.pi, np.log(2)), np.inf])
    np.testing.assert_allclose(table.peak, [2, 3])


def test_a_gain_has_no_modes():
    assert modes(control.tf(2, 1)).sizes == {"mode": 0}
