"""At which frequencies to compare the plant with the model, and whether those are enough.

A gap is the interval between two neighbouring frequencies. A dense plant's poles say where the
grid must be fine. Any other plant may have a resonance or a crossing of the margin inside a gap.
If it can be evaluated, such gaps are halved; if it is fixed samples, they prevent a certificate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mor_fit.common.arrays import Array, ComplexArray, RealArray, largest_gain, ratio
from mor_fit.loop.nu_gap import (
    ACCURACY,
    COARSE_ACCURACY,
    LARGEST_PHASE_STEP,
    Comparison,
    ReducedLoop,
    phase_jumps,
)
from mor_fit.lti import grids, peaks
from mor_fit.sources.conversion import Source

# Choosing frequencies.
# How many may be added to the first grid. A noisy callable would otherwise be refined for ever.
_MOST_FREQUENCIES = 5_000
# The density of the first grid. A sparse model gets fewer, since each costs a factorisation.
_POINTS_A_DECADE = {"callable": 32, "sparse": 8}
# A sparse model's slowest and fastest poles are only estimated, so go this factor beyond them.
_BEYOND_ESTIMATE = 100
# If one end of the band is open, the first grid spans at least this ratio: three decades.
_LEAST_SPAN = 1e3
# A resonance in a gap may be this many times higher than its flanks at the gap's ends. That is
# about half the relative gap of a callable's first grid (3.6%) over `_LEAST_DAMPING`.
_PEAK_OVER_FLANK = 300
# A distance under this fraction of the margin is rounding, and not worth another evaluation.
_NEGLIGIBLE = 1e-7

# Judging gaps.
# The damping ratio assumed for a resonance whose own cannot be told from the samples. Few
# mechanical or electrical modes are sharper.
_LEAST_DAMPING = 1e-4
# The samples to which one resonance is fitted: twice the parameters of a pole and a quadratic.
_WINDOW = 8
# The widest gap allowed, as a ratio of frequencies. An evenly spaced grid starts with 2.
_WIDEST_GAP = 2.1
# In a gap the distance may exceed that at its ends by a multiple of the roughness there. The
# multiple is the gap's relative width over that of a typical lightly damped mode, and at least 2,
# since noise between the samples can exceed the noise seen at them.
_TYPICAL_RESONANCE_WIDTH = 0.015
_LEAST_ROUGHNESS_MULTIPLE = 2
# A fitted pole whose position is less sure than this many gaps is noise, or several poles.
_LARGEST_POLE_UNCERTAINTY = 0.3
# A resonance draws a circle on the Nyquist plot. This is the largest diameter allowed, relative to
# the distance from the critical point: half of what could reach it.
_LARGEST_CIRCLE = 0.5
# Gaps are fitted in blocks of about this many response entries, to bound the memory.
_BLOCK_ENTRIES = 2**16


def sweep_dense(
    plant: Source, model: Source, loop: ReducedLoop, poles: ComplexArray, *, gap_only: bool
) -> Comparison:
    """The whole axis, for a plant whose every sharp feature lies at one of `poles`, in rad/s.

    `gap_only` asks for the peak distance, and not for its ratio to the margin.
    """

    def wanted(comparison: Comparison) -> RealArray:
        tolerance = ACCURACY if gap_only else COARSE_ACCURACY
        return peaks.halves(comparison.omega, _beside_peaks(comparison, tolerance, gap_only))

    omega = np.union1d(peaks.whole_axis(poles, plant.timebase), loop.omega)
    return _sweep(plant, model, loop, omega, wanted)[0]


def sweep_adaptively(
    plant: Source,
    model: Source,
    loop: ReducedLoop,
    poles: ComplexArray,
    band: tuple[float, float],
    *,
    gap_only: bool,
) -> tuple[Comparison, bool]:
    """`band`, for a plant that can only be evaluated, and whether all of it was resolved."""

    def wanted(comparison: Comparison) -> RealArray:
        distance, margin = comparison.distance, comparison.margin
        unsure = _beside_peaks(comparison, COARSE_ACCURACY, gap_only)
        unsure |= phase_jumps(comparison, LARGEST_PHASE_STEP / 2)
        if not gap_only:
            rough = _PEAK_OVER_FLANK * _roughness(comparison) > margin + distance
            unsure |= rough[:-1] | rough[1:]
            unsure |= _may_reach_margin(comparison, loop)[1:-1] & np.all(distance < margin)
        new = np.concatenate([peaks.halves(comparison.omega, unsure), _at_resonances(comparison)])
        return new[(new >= band[0]) & (new <= band[1])]

    return _sweep(plant, model, loop, first_grid(plant, poles, band), wanted)


def _sweep(
    plant: Source,
    model: Source,
    loop: ReducedLoop,
    omega: RealArray,
    wanted: Callable[[Comparison], RealArray],
) -> tuple[Comparison, bool]:
    """Start from `omega` and add the `wanted` frequencies. True if none is wanted any more."""

    def probe(omega: RealArray) -> Comparison:
        return Comparison.of(omega, plant.evaluate(omega), model.evaluate(omega), loop)

    comparison, most = probe(omega).well_conditioned(), len(omega) + _MOST_FREQUENCIES
    for _ in range(peaks.MOST_ROUNDS if comparison.omega.size else 0):
        new = np.setdiff1d(wanted(comparison), omega)
        if new.size == 0 or len(omega) + len(new) > most:
            return comparison, new.size == 0
        omega = np.concatenate([omega, new])
        comparison = comparison.merged(probe(new)).well_conditioned()
    return comparison, False


def _beside_peaks(comparison: Comparison, tolerance: float, gap_only: bool) -> Array:
    """The gaps in which the distance, or else its ratio to the margin, may have its peak."""
    share = np.nan_to_num(ratio(comparison.distance, comparison.margin), posinf=0)
    if share.max() < _NEGLIGIBLE:
        return np.zeros(len(share) - 1, bool)
    return peaks.beside_peaks(comparison.distance if gap_only else share, tolerance)


def _at_resonances(comparison: Comparison) -> RealArray:
    """Frequencies on either side of each unresolved resonance that could show in the result."""
    found = _resonances(comparison.omega, comparison.error)
    margin = comparison.margin[found.gap]
    # A resonance under a tenth of the peak distance, and of the margin, changes neither figure.
    matters = found.height > 0.1 * np.clip(comparison.distance.max(), _NEGLIGIBLE * margin, margin)
    left, right = comparison.omega[found.gap], comparison.omega[found.gap + 1]
    # A gap this narrow has no room for the samples of another fit.
    matters &= right > left * (1 + 1e3 * peaks.NARROWEST_GAP)
    # Narrowing the gap at most fourfold in a round keeps the grid even enough for the next fit.
    offset = np.maximum(found.width, np.log(right / left) / 8)[matters]
    return (found.omega[matters] * np.exp([-offset, offset])).ravel()


def first_grid(plant: Source, poles: ComplexArray, band: tuple[float, float]) -> RealArray:
    """The frequencies evaluated so far, and a log grid that is the same for every reduced model."""
    low, high = peaks.span(poles, plant.timebase)
    if plant.kind != "callable":
        slowest, fastest = plant.estimate_band()
        low, high = min(low, slowest / _BEYOND_ESTIMATE), max(high, fastest * _BEYOND_ESTIMATE)
    low = band[0] or min(low, band[1] / _LEAST_SPAN)
    high = band[1] if np.isfinite(band[1]) else max(high, _LEAST_SPAN * low)
    density = _POINTS_A_DECADE.get(plant.kind, _POINTS_A_DECADE["callable"])
    steps = np.arange(np.floor(density * np.log10(low)), np.ceil(density * np.log10(high)) + 1)
    ends = [edge for edge in band if np.isfinite(edge) or plant.feedthrough is not None]
    omega = np.concatenate([10 ** (steps / density), ends, plant.evaluated().omega])
    omega = grids.refined(np.unique(omega[(omega >= band[0]) & (omega <= band[1])]), poles)
    while len(omega) < 2 * _WINDOW:  # a narrow band
        omega = np.union1d(omega, grids.between(omega))
    return omega[np.append(omega[1:] > omega[:-1] * (1 + peaks.NARROWEST_GAP), True)]


def why_insufficient(
    comparison: Comparison, model: Source, loop: ReducedLoop, *, resolved: bool
) -> str | None:
    """Why the frequencies are too few for a certificate, or None if they are enough.

    `resolved` says that the plant was sampled until no gap hid a resonance.
    """
    omega, top = comparison.omega, model.timebase.top
    inner = omega[(omega > 0) & np.isfinite(omega)]
    if len(inner) < _WINDOW:
        return f"{len(inner)} frequencies are too sparse to follow the winding number"
    # An evenly spaced sweep often starts far below its second point.
    start = inner[1] if inner[1] > _WIDEST_GAP * inner[0] else inner[0]
    for low, high in ((0, start), (inner[-1], top)):
        if low < high and loop.crosses_over(low, high):
            return f"the loop crosses over between {low:.4g} and {high:.4g} rad/s, with no samples"
    wide = (omega[1:] > _WIDEST_GAP * omega[:-1]) & (omega[:-1] >= start) & np.isfinite(omega[1:])
    if (gaps := np.flatnonzero(wide | phase_jumps(comparison))).size:
        return _too_sparse(omega, gaps[0], "to follow the winding number")
    if not resolved and (gaps := _gaps_with_resonances(comparison, model, loop)).size:
        return _too_sparse(omega, gaps[0], "to tell the height of a resonance")
    expected = 0 if resolved else _interpolated(comparison, model, loop)
    tight = _may_reach_margin(comparison, loop, expected)
    if (gaps := np.flatnonzero(tight[1:-1])).size:
        return _too_sparse(omega, gaps[0], "or too noisy to keep the distance under the margin")
    if tight.any():
        side, edge = ("below", omega[0]) if tight[0] else ("above", omega[-1])
        return f"{side} {edge:.4g} rad/s there are no samples, and the margin is too small"
    return None


def _too_sparse(omega: RealArray, gap: int, purpose: str) -> str:
    return (
        f"from {omega[gap]:.4g} to {omega[gap + 1]:.4g} rad/s the samples are too sparse {purpose}"
    )


def _interpolated(comparison: Comparison, model: Source, loop: ReducedLoop) -> RealArray:
    """The peak distance in each gap if P − Pr is linear there. Pr and the loop may resonate."""
    known = comparison.omega[np.isfinite(comparison.omega)]
    omega = loop.omega[(loop.omega > known[0]) & (loop.omega < known[-1])]
    right = np.searchsorted(known, omega)
    share = ((omega - known[right - 1]) / (known[right] - known[right - 1]))[:, None, None]
    error = (1 - share) * comparison.error[right - 1] + share * comparison.error[right]
    values = model.evaluate(omega)
    guess = Comparison.of(omega, values + error / loop.factors, values, loop)
    distances = np.zeros(len(comparison.omega) + 1)
    np.maximum.at(distances, np.searchsorted(known, guess.omega), guess.distance)
    return distances


def _may_reach_margin(
    comparison: Comparison, loop: ReducedLoop, expected: RealArray | float = 0
) -> Array:
    """Where the distance might reach the margin: below, between and above the N samples."""
    with np.errstate(divide="ignore"):
        widths = np.nan_to_num(np.pad(np.diff(np.log(comparison.omega)), 1), posinf=0)
    multiple = np.clip(widths, 0, 1) / _TYPICAL_RESONANCE_WIDTH
    bound = np.maximum(_larger_end(comparison.distance), expected)
    bound += np.maximum(multiple, _LEAST_ROUGHNESS_MULTIPLE) * _larger_end(_roughness(comparison))
    return bound >= loop.least_margins(comparison.omega, comparison.margin)


def _larger_end(values: RealArray) -> RealArray:
    """The greater of the values at each gap's ends."""
    padded = np.pad(values, 1, mode="edge")
    return np.maximum(padded[:-1], padded[1:])


def _roughness(comparison: Comparison) -> RealArray:
    """How far the chordal error at each sample lies from the line through its neighbours."""
    rows = np.flatnonzero((comparison.omega > 0) & np.isfinite(comparison.omega))
    steps, values = np.diff(np.log(comparison.omega[rows])), comparison.chordal[rows]
    share = (steps[:-1] / np.maximum(steps[:-1] + steps[1:], np.finfo(float).tiny))[:, None, None]
    sizes = np.zeros(len(comparison.omega))
    sizes[rows[1:-1]] = largest_gain(values[1:-1] - (1 - share) * values[:-2] - share * values[2:])
    return sizes


def _gaps_with_resonances(comparison: Comparison, model: Source, loop: ReducedLoop) -> Array:
    """The gaps in which the Nyquist plot may swing round the critical point unseen."""
    omega, sizes = comparison.omega, np.abs(comparison.loop_change)
    room = _LARGEST_CIRCLE * np.minimum(1, np.minimum(sizes[:-1], sizes[1:]))
    found = _resonances(omega, comparison.loop_change)
    gaps = found.gap[found.height > room[found.gap]]
    # Near crossover the loop's own curvature can hide a resonance that P − Pr shows clearly. One
    # that the model has too is left to the search above, since the loop has no gain on its peak.
    found = _resonances(omega, comparison.error)
    assert model.poles is not None
    own = np.searchsorted(omega, peaks.in_rad_per_s(model.poles, model.timebase).imag) - 1
    circles = found.height * largest_gain(loop.at(found.omega)[1])
    return np.union1d(gaps, found.gap[(circles > room[found.gap]) & ~np.isin(found.gap, own)])


class _Resonances(NamedTuple):
    """Poles too sharp for the gaps in which they lie. Widths are relative, as damping is."""

    gap: Array
    omega: RealArray
    width: RealArray  # at its largest
    height: RealArray  # at its largest


def _resonances(omega: RealArray, values: ComplexArray) -> _Resonances:
    """Resonances between samples, found from their flanks, which fall off only as 1 / (ω − ω₀).

    Round each gap, (x − p) · values is fitted by a quadratic in x = log ω, with one pole p for
    all entries. This is linear least squares.
    """
    rows = np.flatnonzero((omega > 0) & np.isfinite(omega))
    if len(rows) < _WINDOW:
        return _Resonances(np.zeros(0, int), *np.zeros((3, 0)))
    x, values = np.log(omega[rows]), values[rows].reshape(len(rows), -1)
    gaps = np.flatnonzero(np.diff(x) > 0)
    blocks = np.array_split(gaps, 1 + values.size // _BLOCK_ENTRIES)
    gap, *rest = map(np.concatenate, zip(*(_fit_poles(x, values, b) for b in blocks), strict=True))
    return _Resonances(rows[gap], *rest)


def _fit_poles(x: RealArray, values: ComplexArray, gaps: Array) -> _Resonances:
    """The fit of `_resonances` round each of `gaps`, in a variable t that is ±0.5 at its ends."""
    starts = np.clip(gaps + 1 - _WINDOW // 2, 0, len(x) - _WINDOW)
    middle, step = (x[gaps] + x[gaps + 1]) / 2, x[gaps + 1] - x[gaps]
    t = (sliding_window_view(x, _WINDOW)[starts] - middle[:, None]) / step[:, None]
    local = values[starts[:, None] + np.arange(_WINDOW)]
    # In this basis the first three rows are the quadratic, and the others are what it cannot fit.
    # The pole is the p that makes the others smallest for (t − p) · values.
    basis, triangle = np.linalg.qr(t[:, :, None] ** np.arange(3), mode="complete")
    plain, shifted = (basis.transpose(0, 2, 1) @ part for part in (local, t[:, :, None] * local))
    with np.errstate(all="ignore"):
        flanks = np.linalg.norm(plain[:, 3:], axis=(1, 2))
        pole = np.sum(plain[:, 3:].conj() * shifted[:, 3:], axis=(1, 2)) / flanks**2
        fitted = shifted - pole[:, None, None] * plain
        misfit = np.linalg.norm(fitted[:, 3:], axis=(1, 2))
        uncertainty = misfit / flanks
    # Keep the poles that lie in their gap and are narrower than it.
    sharp = (
        (np.abs(pole.real) <= 0.5 + uncertainty)
        & (np.abs(pole.imag) < 0.5)
        & (uncertainty < _LARGEST_POLE_UNCERTAINTY)
    )
    sharp &= np.diagonal(triangle, axis1=1, axis2=2).all(axis=1)
    pole, uncertainty, step = pole[sharp], uncertainty[sharp], step[sharp]
    quadratic = np.linalg.solve(triangle[sharp, :3], fitted[sharp, :3])
    residue = np.linalg.norm(pole[:, None, None] ** np.arange(3) @ quadratic, axis=(1, 2))
    widest, narrowest = (step * (np.abs(pole.imag) + k * uncertainty) for k in (1, -1))
    # The floor of 1e-9 only keeps the height of an undamped resonance finite.
    narrowest = np.maximum(narrowest, np.clip(widest, 1e-9, _LEAST_DAMPING))
    found = _Resonances(
        gaps[sharp], np.exp(middle[sharp] + step * pole.real), widest, residue * step / narrowest
    )
    # A lone outlier is fitted perfectly too, but has no flanks and so no residue.
    return _Resonances(*(field[residue > misfit[sharp]] for field in found))
