"""What is read off a source before fitting: the part to keep exactly, and the part to reduce."""

from dataclasses import dataclass

import numpy as np

from mor_fit.common.arrays import ComplexArray, RealArray
from mor_fit.exceptions import warn
from mor_fit.lti.schur import in_triangular_order
from mor_fit.lti.split import UNDAMPED, is_stable
from mor_fit.lti.state_space import Realization, Resolvent
from mor_fit.lti.timebase import Timebase
from mor_fit.sources.conversion import Source, as_source
from mor_fit.sources.descriptor import Descriptor


@dataclass(frozen=True)
class Plant:
    """source = rest + kept, where `kept` has a dense model's poles that are not stable.

    `stable` says whether the rest is stable, or is None if nothing but a fit can tell. `poles` are
    the rest's, where they are known.
    """

    source: Source
    rest: Source
    kept: Realization | None = None
    stable: bool | None = None
    poles: ComplexArray | None = None

    @property
    def kept_states(self) -> int:
        return 0 if self.kept is None else self.kept.order

    def kept_response(self, omega: RealArray) -> ComplexArray | float:
        if self.kept is None:
            return 0.0
        return Resolvent(self.kept)(self.source.timebase.points(omega))

    @property
    def whole(self) -> Realization:
        """A dense model's own matrices, unless they have hidden modes or inexact integrators."""
        split = self.source.split
        assert self.source.dense is not None
        if split.hidden.size or split.inexact:
            return split.kept.plus(split.stable)
        return in_triangular_order(self.source.dense)


def analyse(source: Source, band: tuple[float, float], force_stable: bool) -> Plant:
    """Split a dense model. With `force_stable` nothing is kept: all of it is to be fitted."""
    if source.dense is None:
        return Plant(source, source, stable=source.known_stable or None)
    split = source.split
    if split.hidden.size:
        warn(
            f"The source has modes that are not stable and that no input reaches or no output "
            f"sees, at {list_poles(split.hidden)}. They were dropped, but no controller can "
            "stabilise this plant."
        )
    if force_stable and not is_stable(split.kept.A, discrete=source.timebase.discrete):
        _refuse_poles_in_band(source, band)
        return Plant(source, source, stable=False, poles=split.poles)
    if split.kept.order == 0 and split.hidden.size == 0:
        return Plant(source, source, stable=True, poles=split.poles)
    rest = _improper_rest(source, split.kept) if source.improper else _proper(split.stable, source)
    poles = None if source.improper else split.poles[: split.stable.order]
    return Plant(source, rest, split.kept if split.kept.order else None, True, poles)


def poles_on_axis(poles: ComplexArray, timebase: Timebase, band: tuple[float, float]) -> RealArray:
    """The frequencies within the band at which these poles make a response infinite."""
    poles = timebase.warp_poles(poles)
    omega = timebase.unwarp(np.abs(poles.imag[np.abs(poles.real) <= UNDAMPED * np.abs(poles)]))
    return omega[(omega >= band[0]) & (omega <= band[1])]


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


def _refuse_poles_in_band(source: Source, band: tuple[float, float]) -> None:
    split = source.split
    kept = split.poles[split.stable.order :]
    shown = np.abs(kept[:, None] - np.linalg.eigvals(split.kept.A)).argmin(axis=0)
    omega = poles_on_axis(kept[shown], source.timebase, band)
    if omega.size:
        raise ValueError(
            f"stable=True cannot be met: the source's response is infinite at {omega[0]:.6g} "
            "rad/s, and no stable model comes near that. Leave stable out to keep that pole, or "
            "give a band without it."
        )
