"""The `Reduction` that the caller gets, and a warning for each doubt about it."""

from collections.abc import Iterator
from typing import Any

import control
import numpy as np

from mor_fit.common.labels import reduced_name
from mor_fit.comparison import response_dataset
from mor_fit.exceptions import warn
from mor_fit.lti.delay import looks_delayed
from mor_fit.optimize.objective import ROUNDING
from mor_fit.optimize.unsampled import sparsely_sampled
from mor_fit.pipeline.optimization import Candidate, Stop
from mor_fit.pipeline.prediction import held_out_error, in_noise_units
from mor_fit.pipeline.verification import DOUBTFUL, Verified
from mor_fit.result import Reduction

_MOSTLY_ERROR = 0.5  # with this relative error, the model says little about the source
_WORSE_THAN_ZERO = 1.01  # a gain of zero has a relative error of 1
_NEGLIGIBLE = 1e-4  # an unexpected relative error under this is reported without a warning


def report(verified: Verified, order: int | None) -> Reduction:
    """The result of a call with this `order`. Its warnings are issued on the way."""
    for message in (*verified.candidate.warnings, *_doubts(verified)):
        warn(message)
    candidate, problem = verified.candidate, verified.candidate.problem
    source, omega, error = problem.source, verified.omega, verified.error
    with np.errstate(invalid="ignore"):
        reference = problem.whole_response(omega, verified.objective.values)
        reduced = problem.whole_response(omega, verified.reduced)
    shown = np.isfinite(omega) & np.isfinite(reference).all(axis=(1, 2))
    shown[1:] &= omega[1:] > omega[:-1]
    sampled = problem.samples is not None
    if not sampled:
        omega = np.clip(omega, *problem.band)
    labels: dict[str, Any] = {"inputs": source.inputs, "outputs": source.outputs}
    dt, noise = problem.timebase.dt, problem.noise
    return Reduction(
        system=control.StateSpace(
            *verified.system,
            **labels,
            dt=None if source.any_timebase else dt,
            name=reduced_name(source.name) if source.name else None,
            remove_useless_states=False,
        ),
        response=response_dataset(
            omega[shown],
            reference[shown],
            reduced[shown],
            **labels,
            dt=dt,
            sampled=sampled,
            network=source.network,
            noise=None if noise is None else noise.level[shown],
            held_out_error=None
            if noise is None
            else held_out_error(candidate.system, candidate.objective),
        ),
        method=candidate.method,
        absolute_error=float(error.absolute),
        error=float(error.relative),
        hankel_values=np.append([np.inf] * problem.parts.kept_states, candidate.hankel_values),
        evaluations=problem.parts.rest.evaluations,
        delay=np.zeros(source.shape) if problem.delay is None else problem.delay.copy(),
        options={"order": order} | problem.record,
    )


def _doubts(verified: Verified) -> Iterator[str]:
    yield from _doubts_about_sampling(verified)
    about_source = list(_doubts_about_source(verified))
    # A fault in the source explains a large error, and more states would not mend it.
    yield from about_source or _doubts_about_error(verified)


def _doubts_about_sampling(verified: Verified) -> Iterator[str]:
    candidate, problem = verified.candidate, verified.candidate.problem
    if problem.samples is not None:
        if (where := sparsely_sampled(candidate.system, candidate.objective)).size:
            listed = ", ".join(f"{omega:.5g}" for omega in problem.timebase.unwarp(where)[:6])
            yield (
                f"The samples are too sparse near {listed} rad/s: the model has a resonance there "
                "that one sample touches at most, so its height is a guess. Add samples round it."
            )
        return
    whole_axis = np.isinf(verified.objective.frequencies[-1])
    if problem.parts.poles is None and whole_axis and verified.omega[0] > problem.band[0] == 0:
        yield (
            "The source has no finite value at 0, so the error is judged from "
            f"{verified.omega[0]:.3g} rad/s up. Give a band to choose that limit."
        )
    if not verified.confirmed:
        yield (
            "New samples of the source kept differing from what the earlier ones predicted, so "
            "the error may be understated. If the source is noisy, give omega instead of band."
        )


def _doubts_about_source(verified: Verified) -> Iterator[str]:
    found, rounding, valley = verified.disagreement, verified.rounding, verified.valley
    expected = verified.measured.relative
    if rounding.relative > expected:
        yield (
            f"Rounding the source's own numbers changes its response by {rounding.relative:.2g} of "
            f"its peak at {rounding.omega:.3g} rad/s, and the reported error includes that. Build "
            "the source as a StateSpace from its factors, or with a longer sampling period."
        )
    if found.relative > max(2 * expected, 10 * rounding.relative, _NEGLIGIBLE):
        yield (
            f"Solving the source's own equations at {found.omega:.3g} rad/s shows an error of "
            f"{found.relative:.2g}, where {expected:.2g} was expected. The reported error includes "
            "it. The source is badly scaled: rescale its states, or give it as a callable."
        )
    elif valley.relative > DOUBTFUL:
        yield (
            f"At {valley.omega:.3g} rad/s the model is off by {valley.relative:.2g} of the "
            "source's gain there, although it has all the states. That gain is too far under the "
            "peak for a state-space model to hold. Leave out dynamics far above your band."
        )


def _doubts_about_error(verified: Verified) -> Iterator[str]:
    candidate, problem = verified.candidate, verified.candidate.problem
    error, tol = verified.error.relative, problem.effective_tol
    # With no tolerance of the caller's, reaching the noise is success.
    has_signal = error < _MOSTLY_ERROR or candidate.states > 0
    if candidate.stop is Stop.NOISE and problem.tol is None and has_signal:
        return
    if candidate.surprise is not None and problem.tol is None and candidate.stop is not Stop.NOISE:
        misfit = candidate.objective.misfit(candidate.system)
        excess = np.median(in_noise_units(misfit, candidate.objective, problem))
        yield (
            f"With {verified.system.order} states the model misses the samples by {excess:.2g} "
            f"times their noise, and the error is {error:.3g}. {_likely_cause(candidate)}"
        )
    elif tol is not None and error > max(tol, ROUNDING):
        cause = _likely_cause(candidate)
        if verified.measured.relative <= tol:
            cause = "The source itself cannot be evaluated more accurately than that."
        yield (
            f"The tolerance {tol:.3g} was missed: the error is {error:.3g} with "
            f"{verified.system.order} states. {cause}"
        )
    elif problem.reported_weights and candidate.objective.relative(candidate.error) < _MOSTLY_ERROR:
        return  # the error lies in samples that are noise
    elif error > _MOSTLY_ERROR and _looks_delayed(candidate):
        yield f"The error is {error:.3g}. {_likely_cause(candidate)}"
    elif error > _WORSE_THAN_ZERO:
        yield (
            f"The error is {error:.3g}, so the model is further from the source than a gain of "
            "zero is. Allow more states, narrow the band, or drop a constraint."
        )


def _looks_delayed(candidate: Candidate) -> bool:
    problem, objective = candidate.problem, candidate.objective
    omega = problem.timebase.unwarp(objective.frequencies)
    # Only a delay in the strongest entry can account for most of the error.
    i, j = np.unravel_index(np.abs(objective.values).sum(axis=0).argmax(), objective.shape)
    strongest = objective.values[:, i, j, None, None]
    return "delay" not in problem.record and looks_delayed(omega, strongest)


def _likely_cause(candidate: Candidate) -> str:
    if _looks_delayed(candidate):
        return (
            "A long delay is the likely cause: it takes about two states for each turn of the "
            'phase. Give delay="auto" to model it apart, or narrow the band.'
        )
    if candidate.stop is Stop.NOISE:
        return "That is the noise in the samples, which more states would only copy."
    if candidate.stop in (Stop.ORDER, Stop.HOPELESS):
        if candidate.problem.samples and candidate.states >= candidate.problem.supported_states:
            return "The samples support no more states: give more samples."
        return "The order is at its limit: allow a higher order, or narrow the band."
    if candidate.surprise is not None:
        return (
            "More states brought nothing: the device may have drifted, or may not be linear. "
            "Narrow the band, or measure again."
        )
    return "More states brought nothing: loosen tol, narrow the band, or try another method."
