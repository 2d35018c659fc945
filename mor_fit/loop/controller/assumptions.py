"""Whether the full controller stabilises the plant, and what is taken on trust if it is not dense.

A reduced loop is then shown stable by comparison with the full one, so everything rests on that.
"""

from collections.abc import Iterator

import numpy as np

from mor_fit.loop.controller.arguments import Setup
from mor_fit.loop.controller.sampling import SampledPlant
from mor_fit.loop.stability import loop_stability
from mor_fit.loop.systems import describe_hidden_modes
from mor_fit.lti.feedback import AMBIGUOUS_TURN, log_steps
from mor_fit.optimize.feedback.samples import Loop, LoopResponse
from mor_fit.sources.delayed import DelayedSource
from mor_fit.sources.source import Source

_STEADY_SLOPE = 0.5  # a larger change from one octave to the next means dynamics at the edge
_WHOLE = 0.25  # a count of poles is believed if it is this close to a whole number


def check_dense_loop(setup: Setup) -> None:
    """Refuse a controller that does not stabilise a dense plant."""
    plant = setup.feedback_plant
    if (found := loop_stability(plant, setup.controller)).stable:
        return
    if modes := describe_hidden_modes(plant):
        cure = "" if setup.weights else " If that is a weight's, give the plant and w1 apart."
        raise ValueError(f"No controller stabilises this plant: {modes}.{cure}")
    if found.borderline:
        raise ValueError(
            "The loop with the full controller has a pole within rounding of the stability "
            "boundary, as when an integrator is cancelled or an H-infinity controller is too near "
            "its optimum. Design it for a slightly higher norm."
        )
    raise _not_stabilising(setup, "")


def unstable_poles(plant: SampledPlant) -> int | None:
    """How many unstable poles the plant has if the full loop is stable, by Nyquist's criterion.

    None if the response does not tell. A count that cannot be the plant's is refused.
    """
    grid, lowest = plant.grid, plant.setup.timebase.warp(np.array(plant.known[0], float))
    rows = grid.plant.nu >= lowest
    nu, kept = grid.plant.nu[rows], np.linalg.eigvals(grid.reference.kept.A)
    undamped = (1j * nu[:, None] - kept) / (1j * nu[:, None] + np.sqrt(nu[0] * nu[-1]))
    logarithms = grid.log_reference[rows] + np.log(undamped).sum(axis=1)
    turns = log_steps(logarithms).imag
    # The turn below the lowest sample, as by an integrator of the plant, is not seen. By Bode's
    # relation it is a right angle for each unit of slope, if the slope is steady over two octaves.
    slopes = np.diff(np.interp(np.log2(nu[0]) + np.arange(3), np.log2(nu), logarithms.real))
    slopes /= np.log(2)
    if not (np.abs(turns).max() < AMBIGUOUS_TURN and np.ptp(slopes) < _STEADY_SLOPE):
        return None
    count = turns.sum() / np.pi + slopes[0] / 2
    if not abs(count - round(count)) < _WHOLE:
        return None
    known = _known_unstable_poles(plant.source)
    if round(count) < (known or 0):
        raise _not_stabilising(plant.setup, ", by the Nyquist plot of the loop")
    return round(count)


def assumptions(plant: SampledPlant, count: int | None, frequencies: int) -> Iterator[str]:
    """What the stability of the reduced loop rests on."""
    source, (low, high), top = plant.source, plant.known, plant.setup.timebase.top
    if count is None:
        yield "The full controller stabilises the plant."
    elif count != _known_unstable_poles(source):
        yield (
            "The full controller stabilises the plant. By Nyquist's criterion it does if the plant "
            f"has {count} unstable pole{'s' * (count != 1)}, and no hidden unstable mode."
        )
    if low > 0:
        yield f"Below {low:.4g} rad/s the plant's phase stays near its value there."
    if high < top:
        yield f"Above {high:.4g} rad/s the plant's gain stays under its value there."
    yield (
        f"No resonance lies between the {frequencies:,} frequencies checked without leaving a "
        "trace in them."
    )


def doubts_about_stability(plant: SampledPlant, loop: Loop) -> Iterator[str]:
    """Why the frequencies at which the plant is known cannot show this loop stable."""
    setup = plant.setup
    if plant.unseen_gain >= 1:
        yield (
            f"The full loop's gain may still be over 1 above {plant.last_phase:.4g} rad/s, where "
            "the plant's phase is unknown, so stability cannot be told. Extend the band beyond "
            "the crossover."
        )
    if setup.omega is None:
        return
    nu = setup.timebase.warp(setup.omega)
    samples = plant.at(nu[(nu > 0) & np.isfinite(nu)])
    own, full = (
        LoopResponse(samples, K).log_characteristic(plant.grid.span)
        for K in (loop.controller, setup.full)
    )
    if (gaps := np.flatnonzero(np.abs(log_steps(own - full).imag) > AMBIGUOUS_TURN)).size:
        low, high = setup.timebase.unwarp(samples.nu[gaps[0] : gaps[0] + 2])
        yield (
            f"From {low:.4g} to {high:.4g} rad/s the samples are too sparse or too noisy to tell "
            "whether the loop is stable. Measure there more closely."
        )


def _known_unstable_poles(source: Source) -> int | None:
    """The number for a stable model, and for a SISO one whose delay alone keeps it from dense."""
    inner = source.inner if isinstance(source, DelayedSource) else source
    if inner.dense is None:
        return 0 if inner.known_stable else None
    poles = inner.timebase.warp_poles(inner.split.poles)
    count = int(np.sum(poles.real > 0))
    # Entries that share a pole but not a delay each count it.
    return count if count == 0 or source.shape == (1, 1) else None


def _not_stabilising(setup: Setup, evidence: str) -> ValueError:
    convention = (
        "With w1, w2 or w3 the feedback is negative, u = -K y, as for control.mixsyn."
        if setup.weights
        else "A generalised plant is closed by plant.lft(controller), u = +K y, as for hinfsyn."
    )
    return ValueError(
        f"controller does not stabilise plant{evidence}, so it has no performance to keep. Check "
        f"its sign. {convention}"
    )
