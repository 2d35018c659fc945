"""`feedthrough=` and `match_dc=`, as values that the model is pinned to."""

from dataclasses import replace
from typing import Any

import numpy as np

from mor_fit.common.arrays import ComplexArray, RealArray
from mor_fit.optimize.pins import least_order
from mor_fit.pipeline.plant import Plant
from mor_fit.pipeline.problem import Problem
from mor_fit.sources.arguments import numeric_array
from mor_fit.sources.samples import Samples

_FALLING_SLOPE = -0.5  # of log magnitude against log frequency: half of what one pole gives
_TOP_OF_BAND = 0.5  # the last octave
_VANISHED = 1e-10


def check_feedthrough(feedthrough: Any, shape: tuple[int, int]) -> RealArray | str | None:
    """None, "free", or a (p, m) matrix."""
    if feedthrough is None or (isinstance(feedthrough, str) and feedthrough == "free"):
        return feedthrough
    if isinstance(feedthrough, str | bool):
        raise ValueError(
            f"feedthrough={feedthrough!r} is unknown. Use None, 'free', a number or a matrix."
        )
    array = numeric_array(feedthrough, "feedthrough")
    if np.iscomplexobj(array) or not np.isfinite(array).all():
        raise ValueError("feedthrough must be real and finite: it is the model's D matrix.")
    if array.ndim == 1 and min(shape) == 1 and array.size == max(shape):
        array = array.reshape(shape)
    if array.shape not in ((), shape):
        raise ValueError(
            f"feedthrough has shape {array.shape}, but the source has {shape[0]} outputs and "
            f"{shape[1]} inputs. Give a matrix of shape {shape}, or one number for every entry."
        )
    return np.broadcast_to(array, shape).astype(float)


def choose_feedthrough(
    wanted: RealArray | str | None, own: RealArray | None, omega: RealArray, values: ComplexArray
) -> RealArray | None:
    """The D that the model must have, or None if it is free."""
    if wanted is not None:
        return None if isinstance(wanted, str) else wanted
    if own is not None:
        return own
    return np.zeros(values.shape[1:]) if _is_falling(omega, values) else None


def dc_gain(plant: Plant, samples: Samples | None) -> RealArray:
    """The value at 0 of the part to reduce."""
    if plant.source.samples is not None and samples is not None:
        given = plant.source.samples
        if given.omega[0] != 0:
            raise ValueError(
                "match_dc=True needs the DC gain, but the samples have no finite value at "
                "omega = 0. Add that sample, or leave match_dc out."
            )
        return given.values[0].real.copy()
    value = plant.rest.evaluate(np.zeros(1))[0]
    if not np.isfinite(value).all() or _integrates(plant):
        raise ValueError(
            "match_dc=True cannot be met: the source has no finite value at omega = 0, as with "
            "an integrator. Leave match_dc out; a dense model's integrators are kept anyway."
        )
    return value.real


def with_zeros_at_dc(problem: Problem, order: int | None) -> Problem:
    """The problem with its DC gain pinned, if a relative error could not be finite otherwise."""
    source, (low, high) = problem.plant.rest, problem.band
    if problem.weights.named != "relative" or low > 0 or problem.plant.kept is not None:
        return problem
    slow, fast = (1e-3 * high, high) if source.kind == "callable" else source.estimate_band()
    values = source.evaluate(np.append(0, np.geomspace(min(slow, high), min(fast, high), 4)))
    vanishes = np.abs(values[0]) < _VANISHED * np.fmax.reduce(np.abs(values[1:]))
    if not vanishes.any():
        return problem
    exact = replace(problem, dc_gain=values[0].real)
    return exact if order is None or least_order(exact.pins) <= order else problem


def _integrates(plant: Plant) -> bool:
    """Whether a pole that is kept, and not a hidden one, is an integrator."""
    if plant.kept is None:
        return False
    poles = plant.source.split.poles
    nearest = np.abs(poles[:, None] - np.linalg.eigvals(plant.kept.A)).argmin(axis=0)
    return bool(np.any(poles[nearest] == plant.source.timebase.discrete))


def _is_falling(omega: RealArray, values: ComplexArray) -> bool:
    usable = (omega > 0) & np.isfinite(omega)
    omega, sizes = omega[usable], np.linalg.norm(values[usable], axis=(1, 2))
    if len(omega) < 2:
        return False
    top = omega >= min(_TOP_OF_BAND * omega[-1], omega[-min(3, len(omega))])
    # A response that has sunk into its noise has stopped falling only in appearance.
    roughness = np.linalg.norm(np.diff(values[usable][top], axis=0), axis=(1, 2)).mean()
    if sizes[top].mean() <= min(roughness, 0.1 * sizes.max()) or not sizes[top].all():
        return True
    return bool(
        np.polyfit(np.log(omega[top] / omega[-1]), np.log(sizes[top]), 1)[0] < _FALLING_SLOPE
    )
