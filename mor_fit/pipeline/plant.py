"""What is read off a source before fitting: the part to keep exactly, and the part to reduce."""

from dataclasses import dataclass

import numpy as np

from mor_fit.arrays import ComplexArray, RealArray
from mor_fit.exceptions import warn
from mor_fit.rational.state_space import Realization, Resolvent
from mor_fit.realization.split import split_unstable
from mor_fit.sampling.descriptor import Descriptor
from mor_fit.sampling.sources import Source, as_source


@dataclass(frozen=True)
class Plant:
    """source = rest + kept, where `kept` has a dense model's poles that are not stable.

    `stable` says whether the rest is stable, or is None if nothing but a fit can tell.
    """

    source: Source
    rest: Source
    kept: Realization | None = None
    stable: bool | None = None

    @property
    def kept_states(self) -> int:
        return 0 if self.kept is None else self.kept.order

    def kept_response(self, omega: RealArray) -> ComplexArray | float:
        if self.kept is None:
            return 0.0
        return Resolvent(self.kept)(self.source.timebase.points(omega))


def analyse(source: Source, band: tuple[float, float], force_stable: bool) -> Plant:
    """Split a dense model. With `force_stable` nothing is kept: all of it is to be fitted."""
    if source.dense is None or source.resolvent is None:
        return Plant(source, source)
    timebase = source.timebase
    split = split_unstable(source.dense, discrete=timebase.discrete, poles=source.resolvent.poles)
    if split.hidden.size:
        warn(
            f"The source has modes that are not stable and that no input reaches or no output "
            f"sees, at {list_poles(split.hidden)}. They were dropped, but no controller can "
            "stabilise this plant."
        )
    if split.kept.order and force_stable:
        _refuse_poles_in_band(split.kept, source, band)
        return Plant(source, source, stable=False)
    if split.kept.order == 0 and split.hidden.size == 0:
        return Plant(source, source, stable=True)
    rest = _improper_rest(source, split.kept) if source.improper else _proper(split.stable, source)
    return Plant(source, rest, split.kept if split.kept.order else None, stable=True)


def list_poles(poles: ComplexArray, most: int = 6) -> str:
    poles = poles[poles.imag >= 0]
    names = [f"{z.real:.4g}" + (f" +/- {z.imag:.4g}j" if z.imag else "") for z in poles[:most]]
    return ", ".join(names + ["..."] * (len(poles) > most))


def _proper(system: Realization, like: Source) -> Source:
    return as_source(Descriptor(*system, dt=like.timebase.dt), progress=like.progress)


def _improper_rest(source: Source, kept: Realization) -> Source:
    """The polynomial part has no matrices, so it is reached by subtraction."""
    timebase, unstable = source.timebase, Resolvent(kept)

    def rest(point: complex) -> ComplexArray:
        omega = np.angle(point) / timebase.dt if timebase.discrete else point.imag
        return source.evaluate(np.array([abs(omega)]))[0] - unstable(np.array([point]))[0]

    return as_source(rest, dt=timebase.dt, progress=source.progress)


def _refuse_poles_in_band(kept: Realization, source: Source, band: tuple[float, float]) -> None:
    poles = source.timebase.warp_poles(np.linalg.eigvals(kept.A).astype(complex))
    scale = np.abs(poles) + source.timebase.warp(np.array(source.estimate_band()))[0]
    omega = source.timebase.unwarp(np.abs(poles.imag[np.abs(poles.real) <= 1e-7 * scale]))
    omega = omega[(omega >= band[0]) & (omega <= band[1])]
    if omega.size:
        raise ValueError(
            f"stable=True cannot be met: the source's response is infinite at {omega[0]:.6g} "
            "rad/s, and no stable model comes near that. Leave stable out to keep that pole, or "
            "give a band without it."
        )
