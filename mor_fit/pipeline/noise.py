"""Telling noise from dynamics by what a fit leaves over."""

import numpy as np
import scipy.optimize

from mor_fit.common.arrays import ComplexArray
from mor_fit.optimize.objective import Objective

_LAGS = (1, 2, 3)  # of the correlations that test whiteness: a missed mode spans a few samples
_LEAST_SLACK = 1.04  # over the estimated noise level, for the error of that estimate
_DELAY_TURNS = 10  # of the phase: more than poles alone are likely to give


def unbiased_error(misfit: ComplexArray, objective: Objective, parameters: int) -> float:
    """The least-squares error, with what the parameters are bound to absorb given back."""
    numbers = 2 * int(np.count_nonzero(np.broadcast_to(objective.fit_weights, misfit.shape)))
    return objective.as_squares().error_of(misfit) * np.sqrt(numbers / max(1, numbers - parameters))


def noise_ceiling(misfit: ComplexArray, objective: Objective, unbiased: float) -> float:
    """The largest least-squares error that noise alone explains, given a fit that has reached it.

    Noise often grows with the response. A few samples at the peaks then hold most of it, and a
    fit absorbs those, so its variance is modelled as a + b |G|² and estimated from all samples.
    """
    errors, sizes = (
        _weighted(misfit, objective),
        np.abs(_weighted(objective.values, objective)) ** 2,
    )
    roughness = np.abs(np.diff(errors, 2, axis=0)) ** 2 / 6
    if not roughness.any():
        return _LEAST_SLACK * unbiased
    floor = np.abs(_weighted(np.ones_like(misfit), objective)) ** 2
    terms = np.stack([floor / floor.mean(), sizes / sizes.mean()], axis=-1)
    inner, observed = terms[1:-1].reshape(-1, 2), roughness.ravel() / roughness.mean()
    amounts = np.array([0.5, 0.5])
    for _ in range(8):  # maximum likelihood: a squared error scatters in proportion to its mean
        scale = np.maximum(inner @ amounts, 1e-12)
        amounts = scipy.optimize.nnls(inner / scale[:, None], observed / scale)[0]
    variances = terms @ amounts * roughness.mean()
    level = max(unbiased, np.sqrt(variances.sum()))
    scatter = np.linalg.norm(variances) / max(variances.sum(), 1e-300)
    return float(level * max(_LEAST_SLACK, np.sqrt(1 + 2 * scatter)))


def correlation(misfit: ComplexArray, objective: Objective) -> float:
    """How alike neighbouring errors are: near 1 for missing dynamics, near 0 for noise."""
    errors = _weighted(misfit, objective)
    energy = float(np.linalg.norm(errors)) ** 2
    return float(abs(np.vdot(errors[:-1], errors[1:]))) / max(energy, 1e-300)


def is_white(misfit: ComplexArray, objective: Objective) -> bool:
    """Whether neighbouring errors are no more alike than chance makes them, loud or quiet."""
    errors = _weighted(misfit, objective)
    products = np.concatenate([(errors[:-lag].conj() * errors[lag:]).real for lag in _LAGS])
    return bool(products.sum() <= 2.5 * np.linalg.norm(products))


def looks_delayed(values: ComplexArray) -> bool:
    """Whether the phase turns many times while the magnitude hardly ripples, as noise's would."""
    channel = values.reshape(len(values), -1)
    channel = channel[:, np.abs(channel).sum(axis=0).argmax()]
    channel = channel[channel != 0]
    steps = np.log(channel[1:] / channel[:-1])
    turning = np.abs(steps.imag).sum()
    return bool(turning > 2 * np.pi * _DELAY_TURNS and turning > 4 * np.abs(steps.real).sum())


def _weighted(misfit: ComplexArray, objective: Objective) -> ComplexArray:
    return objective.weighting.times(objective.root_shares)(misfit).reshape(len(misfit), -1)
