"""What the plant shows, by its matrices or by its response, and what is left to assume."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mor_fit.arrays import ComplexArray
from mor_fit.loop import exact, gaps, sweep, winding
from mor_fit.loop.margin import ReducedLoop
from mor_fit.loop.parts import matrices_of
from mor_fit.loop.profile import Profile
from mor_fit.rational.state_space import Realization
from mor_fit.sampling.response import samples_at, survey
from mor_fit.sampling.sources import Source

_BELOW_SAMPLES = 1e-3  # a pole this far below every sample cannot be told from an integrator


@dataclass(frozen=True)
class Evidence:
    """What was learnt of the plant. `objection` and `doubt` each rule a certificate out."""

    profile: Profile
    winding_fails: bool
    stable: bool | None = None
    objection: str | None = None  # outweighs the test
    doubt: str | None = None  # about a test that is passed
    assumptions: tuple[str, ...] = ()
    sampled: bool = False


def _features(model: Source, loop: ReducedLoop) -> tuple[Realization, ComplexArray]:
    """The model without hidden unstable modes, and the poles that shape distance and margin."""
    visible = exact.without_hidden(matrices_of(model), model.timebase)[0]
    own = winding.counted(visible, visible, model.timebase)[1]
    return visible, np.concatenate([own, loop.poles])


def from_matrices(
    plant: Source,
    model: Source,
    controller: Source,
    loop: ReducedLoop,
    unstable: int | None,
    cancelled: ComplexArray,
) -> Evidence:
    """For a dense plant. `cancelled` are hidden unstable modes that its matrices lack."""
    timebase = plant.timebase
    if plant.improper and timebase.discrete:
        raise ValueError(
            "plant is improper in discrete time, so its output comes before its input and no "
            "loop can be closed round it. Delay it until it is proper."
        )
    if unstable is not None and not cancelled.size:
        _check_stated_count(plant, unstable)
    visible, poles = _features(model, loop)
    facts = exact.facts(
        matrices_of(plant), plant.polynomial, visible, matrices_of(controller), timebase
    )
    profile = sweep.sweep_known(plant, model, loop, np.concatenate([poles, facts.features]))
    objection = doubt = None
    if (hidden := np.concatenate([facts.hidden, cancelled])).size:
        pole = np.real_if_close(hidden[0])
        objection = (
            f"the plant has a hidden unstable mode, at {pole:.4g}, that no feedback can move"
        )
        if cancelled.size:
            objection += " (if that common factor is not physical, remove it with control.minreal)"
    if not facts.stable:
        doubt = "the loop with the full plant is not stable"
        doubt += ": its gain grows without bound" if plant.improper else ", to within rounding"
    stable = facts.stable and not hidden.size
    return Evidence(profile, not facts.winding_holds, stable, objection, doubt)


def _check_stated_count(plant: Source, stated: int) -> None:
    scatter = 1e-6 * plant.estimate_band()[1]
    beyond, on = exact.unstable_count(matrices_of(plant), plant.timebase, scatter)
    hidden = exact.without_hidden(matrices_of(plant), plant.timebase)[1].size
    if not beyond <= stated <= beyond + on + hidden:
        raise ValueError(
            f"unstable_poles={stated}, but plant is a dense model with {beyond}. Leave it out: it "
            "is for samples, callables and large sparse models."
        )


def from_response(
    plant: Source,
    model: Source,
    loop: ReducedLoop,
    omega: Any,
    band: tuple[float, float] | None,
    unstable: int | None,
) -> Evidence:
    """For samples, a callable or a large sparse model."""
    top = plant.timebase.top
    visible, poles = _features(model, loop)
    sampled = omega is not None or plant.samples is not None
    if sampled:
        samples = survey(plant, band) if omega is None else samples_at(plant, omega, band)
        responses = samples.values, model.evaluate(samples.omega)
        profile, resolved = Profile.of(samples.omega, *responses, loop).trusted(), False
        reaches = False, False
    else:
        band = band or (0, top)
        profile, resolved = sweep.sweep_unknown(plant, model, loop, poles, band)
        reaches = band[0] == 0, band[1] == top
    if profile.omega.size == 0:
        raise ValueError(
            "plant and reduced are not both finite at any of the frequencies. Give frequencies "
            "that are not poles."
        )
    own = exact.unstable_count(visible, plant.timebase, _BELOW_SAMPLES * _lowest(profile))
    surplus = 0 if unstable is None else unstable - own[0]
    turned = winding.followed(profile, reaches, top)
    doubt = gaps.first_doubt(profile, model, loop, resolved=resolved)
    if turned is None:
        doubt = (
            doubt or "the plants differ too much at the band's ends to follow the winding number"
        )
    return Evidence(
        profile,
        winding_fails=turned is not None and turned != surplus and not winding.leaps(profile).any(),
        doubt=doubt,
        assumptions=_assumptions(profile, reaches, top, unstable, own),
        sampled=sampled,
    )


def _lowest(profile: Profile) -> float:
    return float(profile.omega[0] or profile.omega[:2][-1])


def _assumptions(
    profile: Profile,
    reaches: tuple[bool, bool],
    top: float,
    stated: int | None,
    own: tuple[int, int],
) -> tuple[str, ...]:
    count, origin = (own[0], "the reduced model has") if stated is None else (stated, "stated")
    poles = f"The plant has {count} unstable pole{'s' * (count != 1)}, as {origin}, and no hidden"
    poles += " unstable mode."
    if own[1]:
        poles += f" It also has the reduced model's {own[1]} on the stability boundary."
    low, high = profile.omega[[0, -1]]
    unseen = [f"below {low:.4g}"] * int(low > 0 and not reaches[0])
    unseen += [f"above {high:.4g}"] * int(high < top and not reaches[1])
    beyond = (
        f"The plant was not evaluated {' or '.join(unseen)} rad/s; there it stays as close to the "
        "reduced model as at the edge of the band."
    )
    between = (
        f"No resonance lies between the {len(profile.omega):,} frequencies checked without "
        "leaving a trace in them."
    )
    return (poles, beyond, between) if unseen else (poles, between)
