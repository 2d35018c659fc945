"""Resonances that lie between or beyond the samples, where nothing checks their height."""

from dataclasses import replace

import numpy as np

from mor_fit.common.arrays import ComplexArray, RealArray
from mor_fit.lti.state_space import Realization
from mor_fit.optimize.descent import Iterate, descend
from mor_fit.optimize.modal import Modal
from mor_fit.optimize.refinement import affordable_steps, losses, patience
from mor_fit.optimize.target import Target

_SEEN = 4  # a gap this many half-widths wide still shows about half of a peak's height
_TOO_SPARSE = 8  # in a gap this wide, one sample at most touches the peak
_FREE_COST = 0.02  # of the error, that damping an unseen resonance may always add
_MOST_TRIALS = 12


def tamed(system: Realization, target: Target, allowed: float = 0.0) -> Realization:
    """The system with each unseen resonance damped, unless the samples insist on it.

    They insist if damping raises the error by more than chance would, and past `allowed`.
    """
    model = Modal.of(system) if system.order else None
    if model is None:
        return system
    start = current = Iterate.at(model, target)
    error = target.error(system)
    limit = max(allowed, error * (1 + max(_FREE_COST, 5 / target.values.size)))
    steps = min(10, affordable_steps(system.order, target))
    for _ in range(2):  # the other poles move too, and may become unseen in turn
        for k in _suspects(current.model, target, error)[:_MOST_TRIALS]:
            trial = _damped(current, k, target)
            for loss in losses(target)[1:3] or losses(target):
                trial = descend(trial, loss, steps, 10 * patience(loss))
            if target.error(trial.realize(target)) <= limit:
                current = trial
        if current is start:
            return system
    return current.realize(target)


def sparsely_sampled(system: Realization, target: Target) -> RealArray:
    """The frequencies of prominent resonances that one sample touches at most."""
    model = Modal.of(system) if system.order else None
    if model is None:
        return np.zeros(0)
    poles, (low, high) = model.poles, target.reach
    inside = (np.abs(poles.imag) >= low) & (np.abs(poles.imag) <= high)
    narrow = _gaps(poles, target) > _TOO_SPARSE * np.abs(poles.real)
    prominent = _heights(model, target) > 0.01 * replace(target, peak=True).size
    return np.sort(np.abs(poles.imag[inside & narrow & prominent]))


def _suspects(model: Modal, target: Target, error: float) -> RealArray:
    """Unseen resonances that rise above the error, the tallest first."""
    heights = _heights(model, target)
    typical = error if target.peak else error / np.sqrt(target.shares.sum())
    unseen = np.abs(model.poles.real) < 0.99 * _least_width(model.poles, target)
    ranked = np.argsort(-heights)
    return ranked[(unseen & (heights > typical))[ranked]]


def _damped(current: Iterate, k: int, target: Target) -> Iterate:
    poles, floors = current.model.poles.copy(), current.floors.copy()
    floors[k] = max(_least_width(poles, target)[k], abs(poles[k].real))
    poles.real[k] = np.copysign(floors[k], poles[k].real)
    return Iterate.at(replace(current.model, poles=poles), target, floors)


def _least_width(poles: ComplexArray, target: Target) -> RealArray:
    return np.minimum(_gaps(poles, target) / _SEEN, 0.2 * np.abs(poles.imag))


def _gaps(poles: ComplexArray, target: Target) -> RealArray:
    """The gap between the samples round each pole. Outside them, twice the way to the last."""
    nu, where = target.frequencies[np.isfinite(target.points)], np.abs(poles.imag)
    above = np.clip(np.searchsorted(nu, where), 1, len(nu) - 1)
    outside = 2 * np.maximum(nu[0] - where, where - nu[-1])
    return np.maximum(nu[above] - nu[above - 1], outside)


def _heights(model: Modal, target: Target) -> RealArray:
    """Each mode's own peak, under the weights of the nearest sample."""
    rows = np.minimum(
        np.searchsorted(target.frequencies, np.abs(model.poles.imag)), len(target) - 1
    )
    weighted = target.weighting[rows](model.residues.transpose(2, 0, 1))
    return np.linalg.norm(weighted, axis=(1, 2)) / np.abs(model.poles.real)
