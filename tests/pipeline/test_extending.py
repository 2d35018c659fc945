"""A method, a constraint and an objective, each added as docs/architecture.md describes."""

from dataclasses import dataclass, replace

import control
import numpy as np
import pytest

import mor_fit
from mor_fit.common.progress import Progress
from mor_fit.lti.state_space import Realization
from mor_fit.optimize.objective import Objective, Weighting
from mor_fit.pipeline.arguments import pose
from mor_fit.pipeline.methods import METHODS, Method
from mor_fit.reduction import Reducer, with_defaults
from tests.pipeline.systems import random_system, s, sampled

OMEGA = np.geomspace(0.01, 100, 300)


def reduced_with(source, order, *, options=None, **changes):
    options, bar = with_defaults(options or {}, "reduce"), Progress(False)
    del options["progress"]
    return Reducer(replace(pose(source, bar, order, **options), **changes), order, bar).reduce(
        order
    )


@dataclass
class LevyFit:
    top: np.ndarray
    bottom: np.ndarray

    def __call__(self, points):
        return (np.polyval(self.top, points) / np.polyval(self.bottom, points))[:, None, None]

    def poles(self):
        return np.roots(self.bottom)


def levy(points, values, degree, *, real):
    """Levy's linearised least squares for one entry: top(s) − G(s) bottom(s) = 0."""
    powers = np.vander(points, degree + 1)
    matrix = np.hstack([powers, -values[:, 0] * powers])
    matrix /= np.abs(matrix).max(axis=1, keepdims=True)
    return LevyFit(*np.split(np.linalg.svd(np.vstack([matrix.real, matrix.imag]))[2][-1], 2))


@pytest.mark.parametrize("refine", [True, False])
def test_a_method_is_one_row(monkeypatch, refine):
    monkeypatch.setitem(METHODS, "levy", Method("levy", levy))
    plant = (s + 3) / ((s + 1) * (s**2 + 0.4 * s + 4))
    result = mor_fit.reduce(sampled(control.ss(plant), OMEGA), 3, method="levy", refine=refine)
    assert result.method == "levy"
    assert (
        mor_fit.reduce(sampled(control.ss(plant), OMEGA), 3, method=levy, refine=refine).error
        < 1e-9
    )
    assert np.poly(result.system.poles()) == pytest.approx(plant.den[0][0])


@dataclass(frozen=True)
class ValueAt:
    """A model of one entry takes this complex value at this point."""

    point: complex
    value: complex

    def enforce(self, system):
        A, B, C, D = system
        x = np.linalg.solve(self.point * np.eye(len(A)) - A, B)[:, 0]
        gap = self.value - (C @ x + D).item()
        return system._replace(C=C + np.linalg.lstsq([x.real, x.imag], [gap.real, gap.imag])[0])

    def held(self, response):
        return np.array([self.point] * 2), np.array([1, 1j]).reshape(2, 1, 1)


def test_a_constraint_is_kept_by_the_optimiser():
    plant = random_system(16)
    constraint = ValueAt(2j, plant(2j))
    result, free = reduced_with(plant, 6, constraints=(constraint,)), mor_fit.reduce(plant, 6)
    assert result.system(2j) == pytest.approx(plant(2j), rel=1e-10)
    assert free.system(2j) != pytest.approx(plant(2j), rel=1e-3)
    # Enforcing it only at the end does worse than optimising under it.
    afterwards = constraint.enforce(Realization(*control.ssdata(free.system)))
    errors = [
        control.linfnorm(plant - model)[0] for model in (result.system, control.ss(*afterwards))
    ]
    assert errors[0] == pytest.approx(result.absolute_error, rel=0.01)
    assert errors[0] < 0.9 * errors[1]


class UnitFeedback(Objective):
    """The exact error in G / (1 + G), for one entry."""

    def residual(self, misfit):
        return 1 / (1 + self.values) - 1 / (1 + self.values + misfit)

    def derivative(self, misfit):
        slope = 1 / (1 + self.values + misfit) ** 2
        return Weighting(np.ones(slope.shape), slope, np.ones(slope.shape))


@pytest.mark.parametrize("norm", ["hinf", "rms"])
def test_an_objective_need_not_be_linear_in_the_model(norm):
    plant = control.ss(20 / ((s + 0.2) * (s / 3 + 1) * (s / 30 + 1)) * (s / 5 + 1) / (s / 50 + 1))
    options = {"omega": OMEGA, "norm": norm}
    result = reduced_with(plant, 2, options=options, objective_type=UnitFeedback)
    plain = mor_fit.reduce(plant, 2, **options)

    def error(model):
        errors = np.abs(control.feedback(plant)(1j * OMEGA) - control.feedback(model)(1j * OMEGA))
        return errors.max() if norm == "hinf" else np.sqrt(np.mean(errors**2))

    assert result.absolute_error == pytest.approx(error(result.system), rel=1e-6)
    assert error(result.system) < 0.5 * error(plain.system)
