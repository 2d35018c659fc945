"""Where to compare the plant with the reduced model."""

from collections.abc import Callable

import numpy as np

from mor_fit import peaks
from mor_fit.arrays import Array, ComplexArray, RealArray
from mor_fit.gains import ratio
from mor_fit.loop import gaps, winding
from mor_fit.loop.margin import ReducedLoop
from mor_fit.loop.profile import Profile
from mor_fit.sampling import grids
from mor_fit.sampling.sources import Source

_MOST_FREQUENCIES = 5_000  # added to the first grid
_POINTS_A_DECADE = {"callable": 32, "sparse": 8}  # the second pays a factorisation for each
_BEYOND_ESTIMATE = 100
_FLANK_TO_PEAK = 300  # a resonance between samples may be this much higher than what they show
_NEGLIGIBLE = 1e-7  # of the margin: a smaller distance is not worth another evaluation


def sweep_known(plant: Source, model: Source, loop: ReducedLoop, poles: ComplexArray) -> Profile:
    """The whole axis, for a plant whose every sharp feature lies at one of `poles`, in rad/s."""

    def wanted(profile: Profile) -> RealArray:
        return peaks.halves(profile.omega, _beside_peaks(profile, 1e-8))

    omega = np.union1d(peaks.whole_axis(poles, plant.timebase), loop.omega)
    return _sweep(plant, model, loop, omega, wanted)[0]


def sweep_unknown(
    plant: Source, model: Source, loop: ReducedLoop, poles: ComplexArray, band: tuple[float, float]
) -> tuple[Profile, bool]:
    """`band`, for a plant that can only be evaluated, and whether all of it was resolved."""

    def wanted(profile: Profile) -> RealArray:
        rough = _FLANK_TO_PEAK * gaps.roughness(profile) > profile.margin + profile.distance
        passing = profile.distance < profile.margin
        unsure = gaps.too_tight(profile, loop)[1:-1] & passing.all()
        unsure |= rough[:-1] | rough[1:] | winding.leaps(profile, np.pi / 4)
        new = peaks.halves(profile.omega, unsure | _beside_peaks(profile, 1e-4))
        new = np.concatenate([new, _at_resonances(profile)])
        return new[(new >= band[0]) & (new <= band[1])]

    return _sweep(plant, model, loop, _first_grid(plant, poles, band), wanted)


def _sweep(
    plant: Source,
    model: Source,
    loop: ReducedLoop,
    omega: RealArray,
    wanted: Callable[[Profile], RealArray],
) -> tuple[Profile, bool]:
    """Start from `omega` and add what is `wanted`; say whether that came to an end."""

    def probe(omega: RealArray) -> Profile:
        return Profile.of(omega, plant.evaluate(omega), model.evaluate(omega), loop)

    profile, most = probe(omega).trusted(), len(omega) + _MOST_FREQUENCIES
    for _ in range(peaks.MOST_ROUNDS if profile.omega.size else 0):
        new = np.setdiff1d(wanted(profile), omega)
        if new.size == 0 or len(omega) + len(new) > most:
            return profile, new.size == 0
        omega, profile = np.concatenate([omega, new]), profile.merged(probe(new)).trusted()
    return profile, False


def _beside_peaks(profile: Profile, tolerance: float) -> Array:
    """The gaps in which the distance, or its ratio to the margin, may have its peak."""
    share = np.nan_to_num(ratio(profile.distance, profile.margin), posinf=0)
    if share.max() < _NEGLIGIBLE:
        return np.zeros(len(share) - 1, bool)
    return peaks.beside_peaks(profile.distance, tolerance) | peaks.beside_peaks(share, tolerance)


def _at_resonances(profile: Profile) -> RealArray:
    """Frequencies on either side of each unresolved resonance that could show in the result."""
    found = gaps.resonances(profile.omega, profile.error)
    margin = profile.margin[found.gap]
    matters = found.height > 0.1 * np.clip(profile.distance.max(), _NEGLIGIBLE * margin, margin)
    left, right = profile.omega[found.gap], profile.omega[found.gap + 1]
    matters &= right > left * (1 + 1e3 * peaks.NARROWEST_GAP)
    # Closing in by at most a factor a round keeps the grid even enough for the next fit.
    offset = np.maximum(found.width, np.log(right / left) / 8)[matters]
    return (found.omega[matters] * np.exp([-offset, offset])).ravel()


def _first_grid(plant: Source, poles: ComplexArray, band: tuple[float, float]) -> RealArray:
    """What has been evaluated already, and a lattice that is the same for every reduced model."""
    low, high = peaks.span(poles, plant.timebase)
    if plant.kind != "callable":
        slowest, fastest = plant.estimate_band()
        low, high = min(low, slowest / _BEYOND_ESTIMATE), max(high, fastest * _BEYOND_ESTIMATE)
    low = band[0] or min(low, band[1] / 1e3)
    high = band[1] if np.isfinite(band[1]) else max(high, 1e3 * low)
    density = _POINTS_A_DECADE.get(plant.kind, _POINTS_A_DECADE["callable"])
    steps = np.arange(np.floor(density * np.log10(low)), np.ceil(density * np.log10(high)) + 1)
    ends = [edge for edge in band if np.isfinite(edge) or plant.feedthrough is not None]
    omega = np.concatenate([10 ** (steps / density), ends, plant.evaluated().omega])
    omega = grids.refined(np.unique(omega[(omega >= band[0]) & (omega <= band[1])]), poles)
    while len(omega) < 16:  # a narrow band
        omega = np.union1d(omega, grids.between(omega))
    return omega[np.append(omega[1:] > omega[:-1] * (1 + peaks.NARROWEST_GAP), True)]
