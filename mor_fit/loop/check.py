"""`check_loop`: a certificate that a controller for the reduced model stabilises the plant."""

import numbers
from dataclasses import dataclass
from typing import Any

import control
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mor_fit.arrays import ComplexArray
from mor_fit.counterparts import as_counterpart, as_leader, check_shape
from mor_fit.gains import ratio
from mor_fit.loop import exact, gaps, sweep, winding
from mor_fit.loop.margin import ReducedLoop
from mor_fit.loop.profile import Profile
from mor_fit.loop.verdict import LoopCheck
from mor_fit.progress import Progress
from mor_fit.rational.state_space import Realization
from mor_fit.sampling.arguments import check_band, check_omega
from mor_fit.sampling.descriptor import checked_matrices
from mor_fit.sampling.response import samples_at, survey
from mor_fit.sampling.sources import Source

_BELOW_SAMPLES = 1e-3  # a pole this far below every sample cannot be told from an integrator


def check_loop(
    plant: Any,
    reduced: Any,
    controller: Any,
    *,
    omega: ArrayLike | None = None,
    band: tuple[float, float] | None = None,
    dt: float | bool | None = None,
    unstable_poles: int | None = None,
) -> LoopCheck:
    """Check that a controller which stabilises the reduced model stabilises the plant too.

    The feedback is negative. The loop is certified if it is stable with the reduced model, the
    ν-gap's winding-number condition holds, and at every frequency the chordal distance between
    the two plants is under the reduced loop's stability margin [1]_.

    Parameters
    ----------
    plant : StateSpace, TransferFunction, Descriptor, callable or samples
        The full plant. A callable needs `band` or `omega`.
    reduced : Reduction, StateSpace or TransferFunction
        The model that the controller was designed on.
    controller : StateSpace, TransferFunction, Reduction, float or array
        From the plant's outputs to its inputs, u = −K y. It must be proper.
    omega : array_like, optional
        Check at exactly these frequencies in rad/s, which makes the plant fixed samples.
    band : (float, float), optional
        Check between these frequencies in rad/s. A dense model needs neither this nor `omega`: it
        is always checked on the whole axis.
    dt : float or True, optional
        The timebase of a callable, or of samples that carry none.
    unstable_poles : int, optional
        How many poles the plant has in the open right half-plane, or outside the unit circle,
        where that cannot be computed. By default, as many as the reduced model.

    Returns
    -------
    LoopCheck
        With `certified`, `stable`, `nu_gap`, `margin` and `assumptions`.

    References
    ----------
    .. [1] G. Vinnicombe, "Frequency domain uncertainty and the graph topology", IEEE
       Transactions on Automatic Control 38 (1993), 1371–1383.

    Examples
    --------
    >>> import control, mor_fit
    >>> plant = control.tf(100, [1, 100]) * control.tf(1, [1, -1])
    >>> mor_fit.check_loop(plant, control.tf(1, [1, -1]), 3).certified
    True
    """
    check_unstable_poles(unstable_poles)
    with Progress() as bar:
        plant = as_leader(plant, [reduced, controller], dt=dt, progress=bar, argument="plant")
        model = as_loop_part(reduced, plant, "reduced")
        controller = as_controller(controller, plant, model.shape)
        return check_sources(plant, model, controller, omega, band, unstable_poles)


def check_unstable_poles(count: Any) -> None:
    """Refuse what is not a number of poles."""
    meaning = "It is the number of the plant's unstable poles, with a complex pair counted as 2."
    if count is not None and (isinstance(count, bool) or not isinstance(count, numbers.Integral)):
        raise TypeError(f"unstable_poles must be a whole number, not {count!r}. {meaning}")
    if count is not None and count < 0:
        raise ValueError(f"unstable_poles must not be negative, not {count}. {meaning}")


def as_loop_part(system: Any, plant: Source, argument: str) -> Source:
    """A small proper model in the plant's timebase."""
    source = as_counterpart(system, plant, argument)
    if source.kind != "dense":
        kind = {"sparse": "a large sparse model", "callable": "a callable"}.get(source.kind)
        raise TypeError(
            f"{argument} must be a StateSpace, a TransferFunction or a Reduction, not "
            f"{kind or 'samples'}. Make a model of it with mor_fit.reduce."
        )
    if source.improper:
        raise ValueError(
            f"{argument} is improper: its gain grows without bound. Add a fast pole, such as a "
            "filter on a derivative term."
        )
    return source


def as_controller(controller: Any, plant: Source, shape: tuple[int, int]) -> Source:
    """The controller of a plant of this shape. A number is that gain in each loop."""
    if isinstance(controller, numbers.Number | np.ndarray | list):
        gain = np.asarray(controller)
        if gain.ndim == 0 and shape[0] == shape[1]:
            gain = gain * np.eye(shape[0])
        gain = gain.reshape(shape[::-1]) if gain.shape == (shape[0] * shape[1],) else gain
        gain = np.atleast_2d(gain)
        matrices = checked_matrices(*Realization.static(gain), None, "controller's ")
        controller = control.ss([], [], [], matrices[3], dt=None)
    return as_loop_part(controller, plant, "controller")


@dataclass(frozen=True)
class _Evidence:
    """What was learnt of the plant. `objection` and `doubt` each rule a certificate out."""

    profile: Profile
    winding_fails: bool
    stable: bool | None = None
    objection: str | None = None  # outweighs the test
    doubt: str | None = None  # about a test that is passed
    assumptions: tuple[str, ...] = ()
    sampled: bool = False


def check_sources(
    plant: Source, model: Source, controller: Source, omega: Any, band: Any, unstable: int | None
) -> LoopCheck:
    """`check_loop` on systems that are already converted."""
    edges = None if band is None else check_band(band, plant.timebase)
    omega = None if omega is None else check_omega(omega, plant.timebase)
    if plant.kind == "callable":
        _evaluate_once(plant, omega, edges)
    check_shape(model, plant.shape, plant)
    check_shape(controller, (plant.shape[1], plant.shape[0]), plant)
    loop = ReducedLoop(_matrices(model), _matrices(controller), plant.timebase)
    if plant.kind == "dense":
        evidence = _from_matrices(plant, model, controller, loop, unstable)
    else:
        evidence = _from_response(plant, model, loop, omega, edges, unstable)
    return _verdict(evidence, loop)


def _evaluate_once(plant: Source, omega: Any, band: tuple[float, float] | None) -> None:
    """Learn a callable's shape, from a frequency that is needed anyway."""
    if omega is not None:
        plant.evaluate(omega[:1])
    elif np.isfinite(top := plant.timebase.top if band is None else band[1]):
        plant.evaluate(np.array([top]))
    else:
        raise ValueError(
            "plant is a callable, so nothing says where its dynamics lie. Give a finite "
            "band=(low, high) in rad/s, or the frequencies as omega."
        )


def _matrices(source: Source) -> Realization:
    assert source.dense is not None
    return source.dense


def _features(model: Source, loop: ReducedLoop) -> tuple[Realization, ComplexArray]:
    """The model without hidden unstable modes, and the poles that shape distance and margin."""
    visible = exact.without_hidden(_matrices(model), model.timebase)[0]
    own = winding.counted(visible, visible, model.timebase)[1]
    return visible, np.concatenate([own, loop.poles])


def _from_matrices(
    plant: Source, model: Source, controller: Source, loop: ReducedLoop, unstable: int | None
) -> _Evidence:
    timebase = plant.timebase
    if plant.improper and timebase.discrete:
        raise ValueError(
            "plant is improper in discrete time, so its output comes before its input and no "
            "loop can be closed round it. Delay it until it is proper."
        )
    if unstable is not None:
        _check_stated_count(plant, unstable)
    visible, poles = _features(model, loop)
    facts = exact.facts(
        _matrices(plant), plant.polynomial, visible, _matrices(controller), timebase
    )
    profile = sweep.sweep_known(plant, model, loop, np.concatenate([poles, facts.features]))
    objection = doubt = None
    if facts.hidden.size:
        pole = np.real_if_close(facts.hidden[0])
        objection = (
            f"the plant has a hidden unstable mode, at {pole:.4g}, that no feedback can move"
        )
    if not facts.stable:
        doubt = "the loop with the full plant is not stable"
        doubt += ": its gain grows without bound" if plant.improper else ", to within rounding"
    return _Evidence(profile, not facts.winding_holds, facts.stable, objection, doubt)


def _check_stated_count(plant: Source, stated: int) -> None:
    scatter = 1e-6 * plant.estimate_band()[1]
    beyond, on = exact.unstable_count(_matrices(plant), plant.timebase, scatter)
    hidden = exact.without_hidden(_matrices(plant), plant.timebase)[1].size
    if not beyond <= stated <= beyond + on + hidden:
        raise ValueError(
            f"unstable_poles={stated}, but plant is a dense model with {beyond}. Leave it out: it "
            "is for samples, callables and large sparse models."
        )


def _from_response(
    plant: Source,
    model: Source,
    loop: ReducedLoop,
    omega: Any,
    band: tuple[float, float] | None,
    unstable: int | None,
) -> _Evidence:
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
    return _Evidence(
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


def _verdict(evidence: _Evidence, loop: ReducedLoop) -> LoopCheck:
    profile = evidence.profile
    margin = profile.margin * loop.stable
    shares = ratio(profile.distance, profile.margin)
    worst = int(shares.argmax())
    failure = evidence.objection or _failure(evidence, loop, float(shares[worst])) or evidence.doubt
    success = f"the distance between the plants is at most {shares[worst]:.1%} of the margin"
    response = xr.Dataset(
        {
            "distance": ("omega", profile.distance, {"long_name": "chordal distance"}),
            "margin": ("omega", margin, {"long_name": "stability margin"}),
        },
        {"omega": ("omega", profile.omega, {"long_name": "frequency", "units": "rad/s"})},
        {"sampled": int(evidence.sampled)},
    )
    return LoopCheck(
        certified=failure is None,
        stable=evidence.stable,
        nu_gap=1.0 if evidence.winding_fails else float(profile.distance.max()),
        margin=loop.margin,
        critical_frequency=float(profile.omega[worst]),
        reason=failure or success,
        assumptions=evidence.assumptions,
        response=response,
    )


def _failure(evidence: _Evidence, loop: ReducedLoop, share: float) -> str | None:
    """Which of the certificate's three conditions fails first."""
    if not loop.well_posed:
        return "the loop with the reduced model is ill-posed: I + K P is singular at infinity"
    if not loop.stable:
        return "the controller does not stabilise the reduced model in negative feedback"
    if share >= 1:
        return f"the distance between the plants reaches {share:.3g} times the margin"
    if evidence.winding_fails:
        return "the winding-number condition fails, as when the model lacks an unstable pole"
    return None
