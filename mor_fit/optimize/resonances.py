"""Resonances that lie between or beyond the samples, where nothing checks their height."""

from dataclasses import replace

import numpy as np

from mor_fit.common.arrays import ComplexArray, RealArray
from mor_fit.lti.state_space import Realization
from mor_fit.optimize.descent import Iterate, descend
from mor_fit.optimize.modal import Modal
from mor_fit.optimize.objective import Objective
from mor_fit.optimize.refinement import affordable_steps, least_gain, losses

_SEEN = 4  # a gap this many half-widths wide still shows about half of a peak's height
_TOO_SPARSE = 8  # in a gap this wide, one sample at most touches the peak
_FREE_COST = 0.02  # of the error, that damping an unseen resonance may always add
_CHANCE = 5  # a spare mode can remove as much of the error as this many samples hold
_MOST_TRIALS = 12  # each costs a descent, and the tallest resonances come first
_TRIAL_STEPS = 10  # the other poles only have to make room
_PROMINENT = 0.01  # of the peak: a lower resonance is not worth a warning
_NO_RESONANCE = 0.2  # a damping ratio at which a mode hardly peaks


def damp_unsampled_resonances(
    system: Realization, objective: Objective, allowed: float = 0.0
) -> Realization:
    """The system with each unseen resonance damped, unless the samples insist on it.

    They insist if damping raises the error by more than chance would, and past `allowed`.
    """
    model = Modal.of(system) if system.order else None
    if model is None:
        return system
    start = current = Iterate.at(model, objective)
    error = objective.error(system)
    limit = max(allowed, error * (1 + max(_FREE_COST, _CHANCE / objective.values.size)))
    steps = min(_TRIAL_STEPS, affordable_steps(system.order, objective))
    for _ in range(2):  # the other poles move too, and may become unseen in turn
        for k in _suspects(current.model, objective, error)[:_MOST_TRIALS]:
            trial = _damped(current, k, objective)
            for loss in losses(objective)[1:3] or losses(objective):
                trial = descend(trial, loss, steps, 10 * least_gain(loss))
            if objective.error(trial.realize(objective)) <= limit:
                current = trial
        if current is start:
            return system
    return current.realize(objective)


def sparsely_sampled(system: Realization, objective: Objective) -> RealArray:
    """The frequencies of prominent resonances that one sample touches at most."""
    model = Modal.of(system) if system.order else None
    if model is None:
        return np.zeros(0)
    poles, (low, high) = model.poles, objective.span
    inside = (np.abs(poles.imag) >= low) & (np.abs(poles.imag) <= high)
    narrow = _gaps(poles, objective) > _TOO_SPARSE * np.abs(poles.real)
    prominent = _heights(model, objective) > _PROMINENT * replace(objective, peak=True).size
    return np.sort(np.abs(poles.imag[inside & narrow & prominent]))


def _suspects(model: Modal, objective: Objective, error: float) -> RealArray:
    """Unseen resonances that rise above the error, the tallest first."""
    heights = _heights(model, objective)
    typical = error if objective.peak else error / np.sqrt(objective.shares.sum())
    unseen = np.abs(model.poles.real) < 0.99 * _least_width(model.poles, objective)
    ranked = np.argsort(-heights)
    return ranked[(unseen & (heights > typical))[ranked]]


def _damped(current: Iterate, k: int, objective: Objective) -> Iterate:
    poles, floors = current.model.poles.copy(), current.floors.copy()
    floors[k] = max(_least_width(poles, objective)[k], abs(poles[k].real))
    poles.real[k] = np.copysign(floors[k], poles[k].real)
    return Iterate.at(replace(current.model, poles=poles), objective, floors)


def _least_width(poles: ComplexArray, objective: Objective) -> RealArray:
    return np.minimum(_gaps(poles, objective) / _SEEN, _NO_RESONANCE * np.abs(poles.imag))


def _gaps(poles: ComplexArray, objective: Objective) -> RealArray:
    """The gap between the samples round each pole. Outside them, twice the way to the last."""
    nu, where = objective.frequencies[np.isfinite(objective.points)], np.abs(poles.imag)
    above = np.clip(np.searchsorted(nu, where), 1, len(nu) - 1)
    outside = 2 * np.maximum(nu[0] - where, where - nu[-1])
    return np.maximum(nu[above] - nu[above - 1], outside)


def _heights(model: Modal, objective: Objective) -> RealArray:
    """Each mode's own peak, under the weights of the nearest sample."""
    rows = np.minimum(
        np.searchsorted(objective.frequencies, np.abs(model.poles.imag)), len(objective) - 1
    )
    weighted = objective.weighting[rows](model.residues.transpose(2, 0, 1))
    return np.linalg.norm(weighted, axis=(1, 2)) / np.abs(model.poles.real)
