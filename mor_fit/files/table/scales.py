"""Columns brought to rad/s, plain magnitudes and radians.

A unit comes from the column itself, from the caller, from the settings above the table, or from
values that only one unit can explain. Failing all of these it is an error.
"""

import re

import numpy as np

from mor_fit.arrays import RealArray
from mor_fit.files.errors import FileError, listed, quoted
from mor_fit.files.table.runs import Column, Run
from mor_fit.files.units import (
    DECIBELS,
    DEGREES,
    HERTZ,
    RADIANS,
    Measure,
    Unit,
    normalised,
    parse_unit,
)

_SETTING_WORDS = {"frequency": "freq", "magnitude": "mag|gain", "phase": "phase"}
_LARGEST_EXPONENT = 15  # no sweep reaches 1e15, so larger values are not logarithms
_MOST_RADIANS = 20  # without a delay, more lag takes over a dozen poles


class Scales:
    """The conversions for one run."""

    def __init__(self, run: Run, given: dict[Measure, Unit]) -> None:
        self._run, self._given = run, given
        self._check_given()
        self.omega = self._omega()

    def magnitude(self, column: Column) -> RealArray:
        """The column as plain magnitudes."""
        values, unit = column.heading.sign * column.values, self._unit(column, "magnitude")
        # No plain magnitude is negative.
        if unit is None and np.any(values < 0):
            unit = DECIBELS
        if unit is None:
            raise _no_unit(column, "units='dB' or units='linear'")
        if unit.kind == "dB":
            return 10 ** (values / 20)
        if np.any(values < 0):
            raise FileError(
                f"{quoted(column)} has negative values, so it is no plain magnitude. If it is in "
                "dB, say so in its heading or with columns=."
            )
        return values * unit.scale

    def phase(self, column: Column, magnitude: RealArray) -> RealArray:
        """The column in radians."""
        unit = self._unit(column, "phase") or _evident_unit(self.omega, magnitude, column.values)
        if unit is None:
            raise _no_unit(column, "units='deg' or units='rad'")
        return column.heading.sign * column.values * unit.scale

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
        return _stated(column) or self._given.get(measure) or self._setting(measure)

    def _setting(self, measure: Measure) -> Unit | None:
        """The unit in a line such as ``Phase Unit,Degree``."""
        pattern = rf"(?im)^(?:{_SETTING_WORDS[measure]})\w* units?\W+?([\w/°]+)\W*$"
        match = re.search(pattern, normalised(self._run.settings))
        unit = parse_unit(match[1]) if match else None
        return unit if unit and unit.measure == measure and unit.scale > 0 else None

    def _omega(self) -> RealArray:
        """The sweep. Other columns in hertz may be a bandwidth, or the same sweep again."""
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
        if unit is None and any(other.heading.probe for other in self._run.columns):
            unit = HERTZ  # circuit simulators know no other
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


def _evident_unit(omega: RealArray, magnitude: RealArray, phase: RealArray) -> Unit | None:
    """Degrees or radians, where the values leave no real doubt."""
    usable = np.isfinite(phase * np.log(omega) * np.log(magnitude))
    order = np.argsort(omega[usable])
    omega, magnitude, phase = (values[usable][order] for values in (omega, magnitude, phase))
    if len(omega) < 3:
        return None
    largest, jumps = np.abs(phase).max(), np.abs(np.diff(phase))
    gain_range = 20 * np.ptp(np.log10(magnitude))
    if largest <= 2 * np.pi + 0.01:
        # By Bode's relation, a phase within 6° lets the gain move by 1.4 dB a decade at most.
        moves = gain_range > 3 + 3 * np.log10(omega[-1] / omega[0])
        return RADIANS if moves or not largest else None
    if largest <= 360 and np.any((jumps > 300) & (jumps <= 360)):
        return DEGREES
    # Unwrapped radians grow this large only through a delay, or a very steep fall.
    like_delay = np.ptp(phase) > 0 and abs(np.corrcoef(omega, phase)[0, 1]) > 0.95
    return (
        DEGREES if _MOST_RADIANS < largest <= 360 and not like_delay and gain_range < 160 else None
    )
