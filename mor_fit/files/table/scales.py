"""Columns brought to rad/s, plain magnitudes and radians.

A unit comes from the column itself, from the caller, from the settings above the table, or from
the file's format. Failing those, it is inferred from values that only one unit explains.
"""

import re

import numpy as np

from mor_fit.common.arrays import RealArray
from mor_fit.exceptions import warn
from mor_fit.files.errors import FileError, listed, quoted
from mor_fit.files.keywords import Keywords
from mor_fit.files.quantities import (
    DECIBELS,
    DEGREES,
    HERTZ,
    RADIANS,
    Measure,
    Unit,
    normalised,
    parse_unit,
)
from mor_fit.files.table.runs import Column, Run

# How a setting such as "Phase Unit,Degree" starts, for each measure.
_SETTING_WORDS = {"frequency": "freq", "magnitude": "mag|gain", "phase": "phase"}
# No sweep reaches 1e15 Hz, so larger values are frequencies and not their logarithms.
_LARGEST_EXPONENT = 15
# A larger phase suggests degrees. Without a delay, 20 rad of lag takes over a dozen poles.
_MOST_RADIANS = 20
# A jump of this many degrees is a wrap. It falls short of 360 by the true step between two samples.
_LEAST_WRAP = 300
# A phase that correlates this well with the frequency is a straight line, as that of a delay is.
_LIKE_A_DELAY = 0.95
# dB. A gain that falls this far has enough poles to explain a large phase in radians.
_STEEP_FALL = 160
# The gain's trend is taken at this many points, each the median of its neighbours, to remove noise.
_TREND_POINTS = 24
# A step in the gain over this many times as steep as those beside it is a dropout. The slope of a
# smooth response changes more slowly.
_STEEPEST_STEP = 3
# A phase within this share of the minimum phase is in degrees. Bode's integral errs by less over a
# sweep that shows the corners, and radians would come this close only by coincidence.
_BODE_MISFIT = 0.25
# Places tried for a right-half-plane zero: within 15% of any place, for a sweep of six decades.
_TRIED_ZEROS = 64
# Points of the logarithmic grid for Bode's integral: about 1% apart over two decades.
_BODE_POINTS = 512


class Scales:
    """The conversions for one run."""

    def __init__(self, run: Run, keywords: Keywords) -> None:
        self._run, self._given, self._customary = run, keywords.units, keywords.customary
        self._check_given()
        self.omega = self._omega()

    def magnitude(self, column: Column, phase: Column | None = None) -> RealArray:
        """The column as plain magnitudes. `phase` is the column that goes with it."""
        values, unit = column.heading.sign * column.values, self._unit(column, "magnitude")
        negative = values < 0
        if unit is None and negative.any():  # no plain magnitude is negative
            unit = DECIBELS
            # A lone negative value may be a marker for a failed reading.
            lone = not np.any(negative[1:] & negative[:-1])
            _doubt_inferred(column, phase, "dB", "units='dB' or units='linear'", weak=lone)
        if unit is None:
            raise _no_unit(column, "units='dB' or units='linear'")
        if unit.kind == "dB":
            return 10 ** (values * unit.scale / 20)
        if negative.any():
            raise FileError(
                f"{quoted(column)} has negative values, so it is no plain magnitude. If it is in "
                "dB, say so in its heading or with columns=."
            )
        return values * unit.scale

    def phase(self, column: Column, magnitude: Column, size: RealArray) -> RealArray:
        """The column in radians. `size` holds the values of `magnitude` as plain magnitudes."""
        values, unit = column.heading.sign * column.values, self._unit(column, "phase")
        if unit is None:
            cure = "units='deg' or units='rad'"
            unit, proven = _evident_unit(self.omega, size, values)
            if unit is None:
                raise _no_unit(column, cure)
            name = "degrees" if unit == DEGREES else "radians"
            _doubt_inferred(column, magnitude, name, cure, weak=not proven)
        return values * unit.scale

    def _check_given(self) -> None:
        for measure, unit in self._given.items():
            columns = [column for column in self._run.columns if column.heading.role == measure]
            stated = [_stated(column) for column in columns]
            if stated and not any(own is None or _agree(own, unit) for own in stated):
                raise FileError(
                    f"units contradicts {listed(columns)}. It only fills in what the file leaves "
                    "out; to overrule the headings, replace them with columns=."
                )

    def _unit(self, column: Column, measure: Measure) -> Unit | None:
        unit = _stated(column) or self._given.get(measure) or self._setting(measure)
        return unit or (None if column.heading.unknown_unit else self._customary.get(measure))

    def _setting(self, measure: Measure) -> Unit | None:
        """The unit in a line such as ``Phase Unit,Degree``."""
        pattern = rf"(?im)^(?:{_SETTING_WORDS[measure]})\w* units?\W+?([\w/°]+)\W*$"
        match = re.search(pattern, normalised(self._run.settings))
        if not match:
            return None
        unit = parse_unit(match[1])
        if unit is None or unit.measure != measure or np.isnan(unit.scale):
            raise FileError(f"the unit in {quoted(match[0])} is not known. Give it with units=.")
        return unit

    def _omega(self) -> RealArray:
        """The frequencies in rad/s. Other columns in hertz may be a bandwidth, or a copy."""
        columns = [column for column in self._run.columns if column.heading.role == "frequency"]
        swept = [column for column in columns if len(np.unique(column.values)) > 1] or columns
        swept = [column for column in swept if column.heading.named] or swept
        swept = [column for column in swept if _stated(column)] or swept
        first, *others = map(self._radians_a_second, swept)
        if not all(np.allclose(other, first, 1e-3, 0, equal_nan=True) for other in others):
            raise FileError(
                f"its frequency columns {listed(swept)} differ. Choose one, with its response, by "
                "naming the columns and giving '-' for the rest, as in columns='Hz,dB,deg,-,-,-'."
            )
        return first

    def _radians_a_second(self, column: Column) -> RealArray:
        unit = self._unit(column, "frequency")
        simulated = any(other.heading.probe for other in self._run.columns)
        if unit is None and simulated and not column.heading.unknown_unit:
            unit = HERTZ  # circuit simulators always write hertz
        if unit is None:
            raise _no_unit(column, "units='Hz' (or kHz, MHz, GHz, mHz, rad/s)")
        values = column.values
        if column.heading.logarithm and not np.any(values > _LARGEST_EXPONENT):
            if not re.search(r"(?i)log(?:10| ?[(\[]|[ _]f)", column.heading.text):
                raise FileError(
                    f"{quoted(column)} could hold frequencies or their logarithms. Name it 'Hz' or "
                    "'log10(Hz)' with columns=."
                )
            values = 10**values
        return values * unit.scale


def _stated(column: Column) -> Unit | None:
    unit = column.heading.unit
    return None if unit is None or np.isnan(unit.scale) else unit


def _agree(own: Unit, given: Unit) -> bool:
    return (
        (own.kind == "dB") == (given.kind == "dB") if own.measure == "magnitude" else own == given
    )


def _no_unit(column: Column, cure: str) -> FileError:
    return FileError(f"the unit of {quoted(column)} is not clear. Give it with {cure}.")


def _doubt_inferred(
    column: Column, partner: Column | None, unit: str, cure: str, *, weak: bool
) -> None:
    """Warn of a unit inferred on weak evidence, or over a word that may be another unit."""
    word = column.heading.unknown_unit
    # A word that both columns of a trace have is the trace's name.
    shared = partner and re.search(rf"(?i)(?<![^\W_]){re.escape(word)}(?![^\W_])", str(partner))
    if word and not shared:
        warn(
            f"{quoted(word)} in {quoted(column)} is not a known unit, and the column was read in "
            f"{unit}. Convert it if that is wrong, or give its unit with {cure}."
        )
    elif weak:
        warn(
            f"{quoted(column)} has no unit, and was read in {unit}, which its values do not prove. "
            f"Give its unit with {cure}."
        )


def _evident_unit(
    omega: RealArray, magnitude: RealArray, phase: RealArray
) -> tuple[Unit | None, bool]:
    """Degrees, radians or None, by the values alone, and whether they prove it."""
    usable = np.isfinite(phase * np.log(omega) * np.log(magnitude))
    omega, first = np.unique(omega[usable], return_index=True)
    decibels, phase = 20 * np.log10(magnitude[usable][first]), phase[usable][first]
    if len(omega) < 3:
        return None, False
    decades = np.log10(omega)
    largest, jumps = np.abs(phase).max(), np.abs(np.diff(phase))
    if largest <= 2 * np.pi + 0.01:  # a turn, rounded up to two decimals
        # By Bode's relation, a phase within 6° lets the gain move by 1.4 dB a decade at most.
        moves = _range_of_trend(decades, decibels) > 3 + 3 * np.ptp(decades)
        return RADIANS if moves or not largest else None, True
    if largest <= 360 and np.any((jumps > _LEAST_WRAP) & (jumps <= 360)):
        return DEGREES, True
    like_delay = np.ptp(phase) > 0 and abs(np.corrcoef(omega, phase)[0, 1]) > _LIKE_A_DELAY
    if not _MOST_RADIANS < largest <= 360 or like_delay or np.ptp(decibels) >= _STEEP_FALL:
        return None, False
    # Unwrapped radians can be this large too. Degrees show by following the gain.
    least = _minimum_phase(decades, decibels)
    if np.abs(phase).mean() < np.abs(least).mean() / 2:  # too little for this gain, in degrees
        return None, False
    # The plant may be inverting, and may have one zero in the right half-plane, as converters do.
    zeros = [np.inf, *np.geomspace(omega[0] / 10, omega[-1] * 10, _TRIED_ZEROS)]
    excesses = (phase - least + 2 * np.degrees(np.arctan(omega / zero)) for zero in zeros)
    misfit = min(np.abs(e - 180 * np.round(np.median(e) / 180)).mean() for e in excesses)
    return DEGREES, bool(misfit < _BODE_MISFIT * np.abs(least).mean())


def _range_of_trend(decades: RealArray, decibels: RealArray) -> float:
    """How far the gain moves, in dB, without its dropouts and sudden steps."""
    x, y = (
        np.array(
            [np.median(part) for part in np.array_split(values, min(len(values), _TREND_POINTS))]
        )
        for values in (decades, decibels)
    )
    slopes = np.diff(y) / np.diff(x)
    padded = np.pad(slopes, 1)
    beside = np.maximum(padded[:-2] * np.sign(slopes), padded[2:] * np.sign(slopes)).clip(0)
    limited = slopes.clip(-_STEEPEST_STEP * beside, _STEEPEST_STEP * beside)
    return float(np.ptp(np.cumsum([0, *limited * np.diff(x)])))


def _minimum_phase(decades: RealArray, decibels: RealArray) -> RealArray:
    """The phase, in degrees, that Bode's integral gives for this gain."""
    grid, step = np.linspace(decades[0], decades[-1], _BODE_POINTS, retstep=True)
    slopes = np.gradient(np.interp(grid, decades, decibels), step) / 20
    # Beyond the sweep the gain is taken to go on as over its last sixteenth.
    slopes = np.pad(slopes, _BODE_POINTS, "mean", stat_length=_BODE_POINTS // 16)
    distances = np.abs(np.arange(-_BODE_POINTS, _BODE_POINTS + 1)).clip(0.25) * step * np.log(10)
    weights = -np.log(np.tanh(distances / 2))
    return np.interp(decades, grid, 90 * np.convolve(slopes, weights / weights.sum(), "valid"))
