"""What samples of a plant tell of the frequencies between and beyond them."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mor_fit.arrays import Array, ComplexArray, RealArray
from mor_fit.gains import largest_gain
from mor_fit.loop import winding
from mor_fit.loop.margin import ReducedLoop
from mor_fit.loop.profile import Profile
from mor_fit.sampling.sources import Source

LEAST_DAMPING = 1e-4  # granted to a resonance whose damping the samples cannot tell
_WINDOW = 8  # samples, twice the parameters of a resonance on a sloping background
_WIDEST_GAP = 2.1  # as a ratio of frequencies; an evenly spaced grid starts with 2
_LEAST_ALLOWANCE = 2
_TYPICAL_WIDTH = 0.015  # of a resonance, relative: a wider gap shows that much less of its height
_LOOSEST_POLE = 0.3  # in gaps: a pole less sure than this is noise, or several poles
_LARGEST_LOOP_CHANGE = 0.5  # at 1 a circle of the Nyquist plot could reach the critical point
_BLOCK_ENTRIES = 2**16


class Resonances(NamedTuple):
    """Poles too sharp for the gaps in which they lie. Widths are relative, as damping is."""

    gap: Array
    omega: RealArray
    width: RealArray  # at its largest
    height: RealArray  # at its largest


def first_doubt(
    profile: Profile, model: Source, loop: ReducedLoop, *, resolved: bool
) -> str | None:
    """Why samples that all pass the test still do not certify the loop, if they do not.

    `resolved` says that the plant was sampled until no gap hid a resonance.
    """
    omega, top = profile.omega, model.timebase.top
    inner = omega[(omega > 0) & np.isfinite(omega)]
    if len(inner) < _WINDOW:
        return f"{len(inner)} frequencies are too sparse to follow the winding number"
    # An evenly spaced sweep often starts far below its second point.
    start = inner[1] if inner[1] > _WIDEST_GAP * inner[0] else inner[0]
    for low, high in ((0, start), (inner[-1], top)):
        if low < high and loop.crosses_over(low, high):
            return f"the loop crosses over between {low:.4g} and {high:.4g} rad/s, with no samples"
    wide = (omega[1:] > _WIDEST_GAP * omega[:-1]) & (omega[:-1] >= start) & np.isfinite(omega[1:])
    if (gaps := np.flatnonzero(wide | winding.leaps(profile))).size:
        return _too_sparse(omega, gaps[0], "to follow the winding number")
    if not resolved and (gaps := _hiding_resonances(profile)).size:
        return _too_sparse(omega, gaps[0], "to tell the height of a resonance")
    tight = too_tight(profile, loop, 0 if resolved else _interpolated(profile, model, loop))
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


def _interpolated(profile: Profile, model: Source, loop: ReducedLoop) -> RealArray:
    """The distance in each gap if the error runs straight across it, past the loop's own poles."""
    known = profile.omega[np.isfinite(profile.omega)]
    omega = loop.omega[(loop.omega > known[0]) & (loop.omega < known[-1])]
    right = np.searchsorted(known, omega)
    share = ((omega - known[right - 1]) / (known[right] - known[right - 1]))[:, None, None]
    error = (1 - share) * profile.error[right - 1] + share * profile.error[right]
    values = model.evaluate(omega)
    guess, distances = (
        Profile.of(omega, values + error, values, loop),
        np.zeros(len(profile.omega) + 1),
    )
    np.maximum.at(distances, np.searchsorted(known, guess.omega), guess.distance)
    return distances


def too_tight(profile: Profile, loop: ReducedLoop, expected: RealArray | float = 0) -> Array:
    """Where the distance might reach the margin: below, between and above the N samples."""
    with np.errstate(divide="ignore"):
        widths = np.nan_to_num(np.pad(np.diff(np.log(profile.omega)), 1), posinf=0)
    allowance = np.maximum(_LEAST_ALLOWANCE, np.minimum(widths, 1) / _TYPICAL_WIDTH)
    bound = np.maximum(_by_gap(profile.distance), expected) + allowance * _by_gap(
        roughness(profile)
    )
    return bound >= loop.least_margins(profile.omega, profile.margin)


def _by_gap(values: RealArray) -> RealArray:
    """The greater of the values at each gap's ends."""
    padded = np.pad(values, 1, mode="edge")
    return np.maximum(padded[:-1], padded[1:])


def roughness(profile: Profile) -> RealArray:
    """How far the chordal error at each sample lies from the line through its neighbours."""
    rows = np.flatnonzero((profile.omega > 0) & np.isfinite(profile.omega))
    steps, values = np.diff(np.log(profile.omega[rows])), profile.chordal[rows]
    share = (steps[:-1] / np.maximum(steps[:-1] + steps[1:], np.finfo(float).tiny))[:, None, None]
    sizes = np.zeros(len(profile.omega))
    sizes[rows[1:-1]] = largest_gain(values[1:-1] - (1 - share) * values[:-2] - share * values[2:])
    return sizes


def _hiding_resonances(profile: Profile) -> Array:
    """The gaps in which the Nyquist plot may swing round the critical point unseen."""
    found = resonances(profile.omega, profile.loop_change)
    sizes = np.abs(profile.loop_change)
    room = np.minimum(1, np.minimum(sizes[found.gap], sizes[found.gap + 1]))
    return found.gap[found.height > _LARGEST_LOOP_CHANGE * room]


def resonances(omega: RealArray, values: ComplexArray) -> Resonances:
    """Resonances between samples, known by their flanks, which fall off only as 1 / (ω − ω₀).

    Round each gap, (x − p) · values is fitted by a quadratic in x = log ω, with one pole p for
    all entries. This is linear least squares.
    """
    rows = np.flatnonzero((omega > 0) & np.isfinite(omega))
    if len(rows) < _WINDOW:
        return Resonances(np.zeros(0, int), *np.zeros((3, 0)))
    x, values = np.log(omega[rows]), values[rows].reshape(len(rows), -1)
    gaps = np.flatnonzero(np.diff(x) > 0)
    blocks = np.array_split(gaps, 1 + values.size // _BLOCK_ENTRIES)
    gap, *rest = map(np.concatenate, zip(*(_fit_poles(x, values, b) for b in blocks), strict=True))
    return Resonances(rows[gap], *rest)


def _fit_poles(x: RealArray, values: ComplexArray, gaps: Array) -> Resonances:
    starts = np.clip(gaps + 1 - _WINDOW // 2, 0, len(x) - _WINDOW)
    middle, step = (x[gaps] + x[gaps + 1]) / 2, x[gaps + 1] - x[gaps]
    t = (sliding_window_view(x, _WINDOW)[starts] - middle[:, None]) / step[:, None]
    local = values[starts[:, None] + np.arange(_WINDOW)]
    basis, triangle = np.linalg.qr(t[:, :, None] ** np.arange(3), mode="complete")
    plain, shifted = (basis.transpose(0, 2, 1) @ part for part in (local, t[:, :, None] * local))
    with np.errstate(all="ignore"):
        trace = np.linalg.norm(plain[:, 3:], axis=(1, 2))
        pole = np.sum(plain[:, 3:].conj() * shifted[:, 3:], axis=(1, 2)) / trace**2
        fitted = shifted - pole[:, None, None] * plain
        misfit = np.linalg.norm(fitted[:, 3:], axis=(1, 2))
        doubt = misfit / trace
    sharp = (np.abs(pole.real) <= 0.5 + doubt) & (np.abs(pole.imag) < 0.5) & (doubt < _LOOSEST_POLE)
    sharp &= np.diagonal(triangle, axis1=1, axis2=2).all(axis=1)
    pole, doubt, step = pole[sharp], doubt[sharp], step[sharp]
    quadratic = np.linalg.solve(triangle[sharp, :3], fitted[sharp, :3])
    residue = np.linalg.norm(pole[:, None, None] ** np.arange(3) @ quadratic, axis=(1, 2))
    widest, narrowest = (step * (np.abs(pole.imag) + k * doubt) for k in (1, -1))
    narrowest = np.maximum(narrowest, np.clip(widest, 1e-9, LEAST_DAMPING))
    found = Resonances(
        gaps[sharp], np.exp(middle[sharp] + step * pole.real), widest, residue * step / narrowest
    )
    # A lone outlier is fitted perfectly too, but has no flanks and so no residue.
    return Resonances(*(field[residue > misfit[sharp]] for field in found))
