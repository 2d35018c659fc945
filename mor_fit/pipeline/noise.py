"""Telling noise from dynamics by what a fit leaves over."""

import numpy as np

from mor_fit.arrays import ComplexArray
from mor_fit.realization.target import Target

_LAGS = (1, 2, 3)


def unbiased_error(misfit: ComplexArray, target: Target, parameters: int) -> float:
    """The least-squares error, with what the parameters are bound to absorb given back."""
    numbers = 2 * np.count_nonzero(np.broadcast_to(target.fit_weights, misfit.shape))
    return target.as_squares().norm(misfit) * np.sqrt(numbers / max(1, numbers - parameters))


def correlation(misfit: ComplexArray, target: Target) -> float:
    """How alike neighbouring errors are: near 1 for missing dynamics, near 0 for noise."""
    errors = _weighted(misfit, target)
    return abs(np.vdot(errors[:-1], errors[1:])) / max(np.vdot(errors, errors).real, 1e-300)


def is_white(misfit: ComplexArray, target: Target) -> bool:
    """Whether neighbouring errors are no more alike than chance makes them, loud or quiet."""
    errors = _weighted(misfit, target)
    products = np.concatenate([(errors[:-lag].conj() * errors[lag:]).real for lag in _LAGS])
    return bool(products.sum() <= 2.5 * np.linalg.norm(products))


def _weighted(misfit: ComplexArray, target: Target) -> ComplexArray:
    return target.weighting.times(target.root_shares)(misfit).reshape(len(misfit), -1)
