"""The high-order fit: much more accurate than the reduced model will be, and then truncated.

A method of `mor_fit.rational` supplies the poles. The residues are then fitted anew, with the
poles moved to where the objective allows them. The degree rises until the fit is accurate enough,
or until it stops improving because only noise is left.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mor_fit.common.arrays import ComplexArray, RealArray
from mor_fit.common.progress import Progress
from mor_fit.lti.state_space import Realization
from mor_fit.optimize.objective import ROUNDING, Objective
from mor_fit.optimize.residues import CommonPoleModel, compact, fit_residues, refit_outputs
from mor_fit.optimize.resizing import resized
from mor_fit.optimize.truncation import Truncations, with_allowed_poles
from mor_fit.pipeline.methods import Method, poles_of

# Fitting costs grow with the samples. Beyond this many, or 20 for each state, they are thinned.
_WORKING_SAMPLES = 4000
_GROWTH = 1.6  # of the degree at each step: all earlier fits together cost less than the last
_ACCURATE = 0.1  # of the reduced model's error: the fit's own error then hardly adds to it
_SPARE_STATES = 100  # kept beyond twice the order: later ones no longer affect the truncation
_STALLED = 0.85  # a higher degree that leaves this share of the error has found little
_OVERFITTED = 1.05  # one that raises the unbiased error so much has fitted only noise
_AT_NOISE = 1.1  # times the noise: the estimate of that is itself no closer
_NEAR_NOISE = 2  # times the noise: a higher degree or another method can then gain little
_UNEXPLAINED = 0.1  # of the response: so much error is a delay or dense modes, not drift
_ROUNDING_PLATEAU = 1e-6  # a fit that stalls under this relative error has met rounding
HOPELESS = 0.5  # a fit with this relative error explains nothing
_WORTH_ANOTHER_METHOD = 0.3  # a relative error above this is the source's doing, such as a delay
_MUCH_BETTER = 3  # times less error, for which another method takes over
_BEYOND_SAMPLES = 30  # times outside them, where a pole acts on the samples as a constant


@dataclass(frozen=True)
class _DegreeFit:
    """The fit by one method at one degree. `unbiased` is as in `_unbiased_error`."""

    method: Method
    degree: int
    model: CommonPoleModel
    error: float
    unbiased: float
    objective: Objective
    states: int

    @cached_property
    def truncations(self) -> Truncations:
        return Truncations(_realized(self.model, self.states), self.objective)


class HighOrderFit:
    """A fit of the samples that can be made more accurate, and truncated to any order.

    Parameters
    ----------
    objective
        On all the samples. `self.objective` is the same on those that are used.
    states
        Of the largest model that will be asked for.
    found_poles
        By method and degree. Fits that differ only in their constraints share this dictionary,
        since the methods know no constraints.
    noise
        The deviation of each entry of the samples.

    Attributes
    ----------
    noise_error
        The error that the noise alone causes, in the objective's norm.
    """

    def __init__(
        self,
        objective: Objective,
        methods: tuple[Method, ...],
        states: int,
        found_poles: dict[tuple[str, int], ComplexArray],
        noise: RealArray,
        bar: Progress,
    ) -> None:
        self.all_samples = objective
        self.objective = objective.thinned(max(_WORKING_SAMPLES, 20 * states))
        weighted_noise = objective.weighting.envelope() * noise
        self.noise_error = objective.norm(weighted_noise)
        self._noise = objective.as_squares().norm(weighted_noise)
        self._methods, self._states, self._found_poles, self._bar = (
            methods,
            states,
            found_poles,
            bar,
        )
        self._fits: dict[tuple[str, int], _DegreeFit] = {}
        self._alone: dict[tuple[str, int], Truncations] = {}
        self._best: _DegreeFit | None = None
        self._rms = self.objective.as_squares().size

    def extend(self, states: int, tol: float | None) -> None:
        """Make the fit accurate enough for a model of that many states, or of that tolerance."""
        if self._best is not None and self._is_accurate(self._best, states, tol):
            return
        best = self._raise_degree(self._methods[0], states, tol)
        for method in self._methods[1:]:
            done = (
                self._is_accurate(best, states, tol) or best.unbiased <= _NEAR_NOISE * self._noise
            )
            if done or best.error > _WORTH_ANOTHER_METHOD * self.objective.size:
                break
            trial = self._at_degree(method, method.degree_for(best.degree, self.objective))
            if _MUCH_BETTER * trial.error < best.error:
                best = min(best, self._raise_degree(method, states, tol), key=lambda fit: fit.error)
        self._best = best

    def truncate(self, states: int, others: list[Realization]) -> list[Realization]:
        """Models of that many states to optimise from, the best truncation first.

        `others`, brought to that many states, are among them.
        """
        self._bar.update(
            f"{states} states", error=self.objective.relative(self.truncations.error(states))
        )
        starts = self.truncations.starts(states)
        # Balancing serves the plain peak error. Any other is often served better by a direct fit.
        if states and not (self.objective.is_plain and self.objective.peak):
            starts.append(self.alone(self.method, states).best(states))
        return starts + [resized(other, states, self.objective) for other in others]

    def alone(self, method: Method, states: int) -> Truncations:
        """The method's own fit at the least degree that has so many states, with no higher one."""
        if (method.name, states) not in self._alone:
            system = _fit_alone(method, self.objective, states)
            self._alone[method.name, states] = Truncations(system, self.objective)
        return self._alone[method.name, states]

    @property
    def truncations(self) -> Truncations:
        return self._current.truncations

    @property
    def method(self) -> Method:
        return self._current.method

    @property
    def error(self) -> float:
        return self._current.error

    @property
    def found_unstable_poles(self) -> bool:
        return any(np.any(poles.real > 0) for poles in self._found_poles.values())

    @property
    def _current(self) -> _DegreeFit:
        assert self._best is not None, "extend() comes first"
        return self._best

    def _raise_degree(self, method: Method, states: int, tol: float | None) -> _DegreeFit:
        """The method's first fit that is accurate enough, else its best."""
        fits = (self._at_degree(method, degree) for degree in self._degrees(method, states, tol))
        best, stalls = next(fits), 0
        while not self._is_accurate(best, states, tol):
            fit = next(fits, None) if stalls <= self._stalls_allowed(best, tol) else None
            if fit is None:
                break
            stalled, overfitted = (
                fit.unbiased > k * best.unbiased for k in (_STALLED, _OVERFITTED)
            )
            stalls = stalls + 1 + overfitted if stalled else 0
            best = min(best, fit, key=lambda fit: fit.unbiased)
        return best

    def _degrees(self, method: Method, states: int, tol: float | None) -> Iterator[int]:
        """Rising degrees: from twice the order, or from 8 for a tolerance, up to six times.

        The constants added matter at low orders. The limits on the right keep a large fit quick.
        """
        objective = self.objective
        poles = min(2 * states + 10, states + 100) if tol is None else 8
        most = max(poles, min(6 * states + 40, states + 150))
        # Some samples must be left over, or a fit of noise would look exact.
        supported = len(objective) * 2 - 2 if objective.values[0].size > 1 else len(objective)
        most = min(most, max(1, 3 * supported // 4, min(states, supported - 1)))
        last = None
        while last is None or poles < most * _GROWTH:
            degree = method.degree_for(min(round(poles), most), objective)
            if degree == last:
                return
            yield degree
            last, poles = degree, round(poles * _GROWTH)

    def _at_degree(self, method: Method, degree: int) -> _DegreeFit:
        key, objective = (method.name, degree), self.objective
        if key not in self._found_poles:
            self._found_poles[key] = poles_of(method.fit(objective, degree), objective)
        if key not in self._fits:
            poles = self._found_poles[key]
            model, misfit = _fit_residues(poles, objective)
            unbiased = _unbiased_error(
                misfit, objective, len(poles) + (len(poles) + 1) * model.D.size
            )
            error = objective.error_of(misfit)
            self._bar.update("fitting", error=objective.relative(error))
            self._fits[key] = _DegreeFit(
                method, degree, model, error, unbiased, objective, self._states
            )
        return self._fits[key]

    def _is_accurate(self, fit: _DegreeFit, states: int, tol: float | None) -> bool:
        if fit.error <= _ACCURATE * max(ROUNDING, tol or 0) * self.objective.size:
            return True
        if fit.unbiased <= _AT_NOISE * self._noise:
            return True
        return tol is None and fit.error <= _ACCURATE * fit.truncations.error(states)

    def _stalls_allowed(self, best: _DegreeFit, tol: float | None) -> float:
        """Degree increases allowed without improvement.

        Delays and dense modes improve only at high degree. Else a given order starts high enough.
        """
        if best.unbiased > max(_UNEXPLAINED * self._rms, _NEAR_NOISE * self._noise):
            return np.inf
        if tol is None or best.error < _ROUNDING_PLATEAU * self.objective.size:
            return 0
        return 1 if best.unbiased <= _NEAR_NOISE * self._noise else 2


def _unbiased_error(misfit: ComplexArray, objective: Objective, parameters: int) -> float:
    """The least-squares error, corrected for the number of fitted parameters."""
    numbers = 2 * int(np.count_nonzero(np.broadcast_to(objective.fit_weights, misfit.shape)))
    return objective.as_squares().error_of(misfit) * np.sqrt(numbers / max(1, numbers - parameters))


def _fit_residues(
    poles: ComplexArray, objective: Objective
) -> tuple[CommonPoleModel, ComplexArray]:
    """The least-squares model with the nearest allowed poles, and its misfit.

    Fitters ignore constraints on D and the DC gain. Add a real pole outside the band so that the
    fit can meet them.
    """
    (low, high), extra = objective.span, []
    for point, value in objective.pins[:1]:
        sampled = objective.frequencies == point
        at_end_of_axis = point in (0, np.inf)
        if at_end_of_axis and not (sampled.any() and np.all(objective.values[sampled] == value)):
            extra.append(-high * _BEYOND_SAMPLES if point else -low / _BEYOND_SAMPLES)
    poles = np.append(objective.allowed_poles(poles), extra)
    return fit_residues(poles, replace(objective, pins=objective.pins[:1]))


def _realized(model: CommonPoleModel, states: int) -> Realization:
    """The model in state space, with enough states to be truncated to `states`."""
    return compact(model, max(len(model.b), 2 * states + _SPARE_STATES))


def _fit_alone(method: Method, objective: Objective, states: int) -> Realization:
    if states == 0:
        return Realization.static(objective.values[-1].real)
    degree = method.degree_for(states, objective)
    fit = method.fit(objective, degree)
    # Conjugate pairs of support points can leave a real fit a degree short.
    if len(fit.poles()) < states and degree < method.highest_degree(objective):
        fit = method.fit(objective, degree + 1)
    if not method.common_poles and (system := _own_states(fit, objective)) is not None:
        return system
    return _realized(_fit_residues(poles_of(fit, objective), objective)[0], states)


def _own_states(fit: Any, objective: Objective) -> Realization | None:
    """The fit's states, with the outputs refitted. None if it has none, as when improper."""
    if not hasattr(fit, "realize"):
        return None
    try:
        system = Realization(*(np.asarray(matrix) for matrix in fit.realize()))
    except ValueError:
        return None
    if any(np.iscomplexobj(matrix) for matrix in system):
        raise ValueError("method gave a complex fit. It must give a real one for real=True.")
    system = with_allowed_poles(system, objective)
    return min(objective.constrained(system), refit_outputs(system, objective), key=objective.error)
