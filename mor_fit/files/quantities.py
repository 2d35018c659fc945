"""Units and numbers as files spell them, such as ``kHz``, ``1,5``, ``2+3j`` or ``(-3dB,45°)``."""

import cmath
import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from mor_fit.files.errors import FileError, quoted

Measure: TypeAlias = Literal["frequency", "magnitude", "phase"]

# SI prefixes. K is a common misspelling of k.
PREFIXES = {"": 1.0, "p": 1e-12, "n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3}
PREFIXES |= {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
# Before Hz, g and t can only mean giga and tera.
_FREQUENCY_PREFIXES = PREFIXES | {"g": 1e9, "t": 1e12, "kilo": 1e3, "mega": 1e6, "giga": 1e9}
_SPELLED_PREFIXES = {"micro": "u", "milli": "m", "kilo": "k", "kil": "k", "mega": "M", "meg": "M"}


class Unit(NamedTuple):
    """A unit of frequency, magnitude or phase.

    `scale` converts a value to rad/s, to radians, to a plain magnitude or, for the kind "dB", to
    decibels. It is NaN where the spelling fits two units.
    """

    measure: Measure
    scale: float = 1.0
    kind: Literal["", "dB", "ohm", "siemens", "signal"] = ""
    to_peak: float | None = None  # see `peak_factor`


HERTZ = Unit("frequency", 2 * np.pi)
RADIANS_A_SECOND = Unit("frequency")
DEGREES = Unit("phase", np.pi / 180)
RADIANS = Unit("phase")
DECIBELS = Unit("magnitude", kind="dB")
LINEAR = Unit("magnitude")

# Patterns of the units that take no prefix, in any letter case.
_NAMED = {
    r"rad(?:ian)?s? ?(?:/|_per_|per|_|) ?s(?:ec(?:ond)?)?(?<!rads)(?<!radians)|rad.?s\^?-1": (
        RADIANS_A_SECOND
    ),
    r"krad/s(?:ec)?": Unit("frequency", 1e3),
    r"rpm|cpm": Unit("frequency", np.pi / 30),
    r"cps": HERTZ,
    r"гц": HERTZ,
    r"кгц": Unit("frequency", 2e3 * np.pi),
    r"°|deg(?:ree|r[eé])?s?|grados|gradi|graus|graden|град|度": DEGREES,
    r"rad(?:ian)?s?|рад": RADIANS,
    r"mrad|milliradians?": Unit("phase", 1e-3),
    r"mdeg|millidegrees?": Unit("phase", 1e-3 * np.pi / 180),
    r"gon|gradians?": Unit("phase", np.pi / 200),
    r"cycles|turns|revolutions": Unit("phase", 2 * np.pi),
    r"db(?:m|v|u|r|fs|spl|[uμ]v|vrms|20|ohm|Ω)?|decibels?|дб": DECIBELS,
    r"np|nepers?": Unit("magnitude", 20 / np.log(10), "dB"),
    r"lin(?:ear)?|abs(?:olute)?|ratio|v/v": LINEAR,
    r"%": Unit("magnitude", 0.01),
}
# Volts and amperes, with the kind of amplitude.
_SIGNAL = r"(?:v(?:olts?)?(?:pp|rms|eff|pk|peak|p)?|a(?:pp|rms|pk)?)"
# The ways to state the size of a sine, each with the factor that gives its peak value.
_TO_PEAK = {
    r"pp|p2p|p(?:ea)?k?[-_ ]?(?:to[-_ ]?)?p(?:ea)?k?|(?<=v)ss": 0.5,
    r"rms|r\.m\.s|eff": np.sqrt(2),
    r"pk|peak|(?<=v)p": 1.0,
}
_NAMED_PATTERNS = [(re.compile(text, re.IGNORECASE), unit) for text, unit in _NAMED.items()]


def normalised(text: str) -> str:
    """The text with one spelling each for the degree, minus, prime, ohm, micro and space."""
    text = re.sub("Â?[º˚°]", "°", text)  # Â is what UTF-8 leaves when read as cp1252
    text = re.sub("(?<=[|)])²", "^2", text)  # NFKC would make |H|² into |H|2
    text = unicodedata.normalize("NFKC", text)
    return re.sub("[−–—‐‒]", "-", re.sub("[′’‘]", "'", text.replace("”", '"')))


def peak_factor(text: str) -> float | None:
    """The factor that makes a peak value of an amplitude, if `text` says Vpp, rms or the like."""
    for words, factor in _TO_PEAK.items():
        if re.search(rf"(?i)(?<![a-z])(?:[numk]?[va]|[vui](?:in|out))?(?:{words})(?![a-z])", text):
            return factor
    return None


def parse_unit(text: str) -> Unit | None:
    """The unit that `text` spells, if any."""
    for pattern, unit in _NAMED_PATTERNS:
        if pattern.fullmatch(text):
            return unit
    if text == "mhz":  # in a file all in lower case, this could be MHz or mHz
        return Unit("frequency", np.nan)
    if match := re.fullmatch(r"(?i)(.{0,4}?)(?:hz|hertz)", text):
        prefix = match[1] if len(match[1]) < 2 else match[1].lower()
        scale = _FREQUENCY_PREFIXES.get(prefix)
        return None if scale is None else Unit("frequency", 2 * np.pi * scale)
    if match := re.fullmatch(r"([numμkKMGT]?|(?i:micro|milli|kilo?|mega?))(?:(?i:ohms?)|Ω)", text):
        return Unit("magnitude", PREFIXES[_SPELLED_PREFIXES.get(match[1].lower(), match[1])], "ohm")
    if match := re.fullmatch(r"([numμ]?)(?i:siemens)", text):
        return Unit("magnitude", PREFIXES[match[1]], "siemens")
    if match := re.fullmatch(rf"([numμk]?)(?i:{_SIGNAL})", text):
        return Unit("magnitude", PREFIXES[match[1]], "signal", peak_factor(text))
    return None


def given_units(units: str | Iterable[str] | None) -> dict[Measure, Unit]:
    """The keyword `units`, by what each unit measures."""
    if units is not None and not isinstance(units, Iterable):
        raise TypeError(f"units must be text such as 'Hz,dB,deg', not {units!r}.")
    names = re.split(r"[,;\s]+", units.strip()) if isinstance(units, str) else units or ()
    found: dict[Measure, Unit] = {}
    for name in map(str, names):
        unit = parse_unit(normalised(name))
        if unit is None or np.isnan(unit.scale) or found.setdefault(unit.measure, unit) != unit:
            raise ValueError(
                f"units cannot take {name!r}. Give at most one of Hz, kHz, MHz, GHz, mHz, rpm or "
                "rad/s; one of dB or linear; and one of deg or rad."
            )
    return found


class Quantity(NamedTuple):
    """A number written with its unit."""

    value: float
    unit: Unit


# None is a missing value, and text is whatever is not a number.
Cell: TypeAlias = float | complex | Quantity | str | None

# Up to this many cells, or one in this many, may have the other decimal mark. They may be settings
# above the table. Among the data, each is refused with its line number.
_STRAY_MARKS = 8
# A longer cell is text. Two numbers of 17 digits with their units take about half of this.
_LONGEST = 120
# What spreadsheets and programs write for a missing value.
_MISSING = re.compile(r"(?i)|-+|\?|[-+]?nan|n/?a|n\.a\.|null|none|#n/a|#[a-z/0]+[!?]|-?1\.#.*")


class Numbers:
    """Reads cells that use one decimal mark. The other mark may group thousands."""

    def __init__(self, mark: str) -> None:
        self.mark = mark
        self._other = "," if mark == "." else "."
        grouped = rf"[1-9]\d{{0,2}}(?:[{self._other} ']\d{{3}})+(?:[{mark}]\d*)?"
        plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+]?\d+)?"
        number = rf"[-+]?(?:{plain}|(?i:inf))"
        self._single = re.compile(rf"([-+]?{grouped}|{number}) ?([^\d\s.,+-]\D*)?")
        part = rf" ?({number}) ?([^\d\s.,()∠/+-]*) ?"
        self._pair = re.compile(rf"\(?{part}([,∠/]){part}\)?")
        imaginary = rf"(?:(-?{plain})\*?(?i:im|[ij])|(?i:[ij])\*?(-?{plain}))"
        self._complex = re.compile(rf"\(?(?:({number}) ?(?=[-+]))?([-+]?) ?{imaginary}\)?")

    def cell(self, text: str) -> Cell:
        """The value of a cell's text."""
        if self._other not in text and "_" not in text:
            try:
                return float(text.replace(",", "."))
            except ValueError:
                pass
        text = text.strip()
        if len(text) > _LONGEST:
            return text
        # A spreadsheet writes '1.5 or ="1.5" to keep a number as text.
        spelled = normalised(text).removeprefix("=").strip("\"' ")
        if _MISSING.fullmatch(spelled):
            return None
        for read in (self._as_single, self._as_complex, self._as_pair):
            if (value := read(spelled)) is not None:
                return value
        return text

    def _float(self, text: str) -> float:
        digits = re.sub(f"[{self._other} ']", "", text)
        return float(digits.replace(",", ".").lower().replace("d", "e"))

    def _as_single(self, text: str) -> float | Quantity | None:
        if not (match := self._single.fullmatch(text)):
            return None
        value, suffix = self._float(match[1]), match[2] or ""
        if suffix in PREFIXES or suffix.lower() == "meg":
            return value * PREFIXES.get(suffix, 1e6)
        unit = parse_unit(suffix)
        return None if unit is None else Quantity(value, unit)

    def _as_complex(self, text: str) -> complex | None:
        if not (match := self._complex.fullmatch(text)):
            return None
        sign = -1 if match[2] == "-" else 1
        return complex(self._float(match[1] or "0"), sign * self._float(match[3] or match[4]))

    def _as_pair(self, text: str) -> complex | None:
        """``re,im``, or a magnitude with an angle: ``(−3dB,45°)``, ``0.7∠45°``."""
        if not (match := self._pair.fullmatch(text)):
            return None
        first, second = self._float(match[1]), self._float(match[4])
        if not match[2] and not match[5]:
            # A bare 1,5 is a decimal in the wrong mark, and 1.234,5 a grouped one.
            whole = text.startswith("(") or all(re.search("[.,eE]", match[k]) for k in (1, 4))
            exact = self.mark == "," or not re.fullmatch(r"-?\d+(\.\d{3})*,\d+(?i:e.*)?", text)
            return complex(first, second) if match[3] == "," and whole and exact else None
        # After an angle, a character outside ASCII is a degree sign in some encoding.
        size = parse_unit(match[2] or "linear")
        angle = parse_unit(match[5] if match[5].isascii() else "°")
        if size is None or angle is None or (size.measure, angle.measure) != _POLAR:
            return None
        try:
            radius = 10 ** (first * size.scale / 20) if size.kind == "dB" else first * size.scale
            return cmath.rect(radius, second * angle.scale)
        except (OverflowError, ValueError):
            return complex(math.nan)


# What the two numbers of a polar pair measure.
_POLAR = ("magnitude", "phase")
POINT, COMMA = Numbers("."), Numbers(",")


def is_number(cell: Cell) -> bool:
    """Whether the cell is neither text nor missing."""
    return cell is not None and not isinstance(cell, str)


def numbers_of(rows: Iterable[list[str]], decimal: str | None, *, point_first: bool) -> Numbers:
    """The decimal mark that most cells of these data rows can only be read with.

    1.234 and 1,234 can be read with either. They are decimals if every cell has a mark, or if
    `point_first` says that commas separate the cells.
    """
    if decimal:
        return POINT if decimal == "." else COMMA
    votes, unclear, whole = {POINT: 0, COMMA: 0}, [], False
    for text in (text for row in rows for text in row):
        readings = {numbers: numbers.cell(text) for numbers in votes}
        possible = [numbers for numbers, cell in readings.items() if is_number(cell)]
        if len(possible) == 1:
            votes[possible[0]] += 1
        elif possible and re.search("[.,]", text):
            unclear.append(text)
        elif possible:
            whole = True
    if min(votes.values()) > max(_STRAY_MARKS, max(votes.values()) / _STRAY_MARKS):
        raise FileError("its numbers mix decimal points and decimal commas. Save it with one mark.")
    if any(votes.values()) or not unclear:
        return max(votes, key=votes.__getitem__)
    marks = {mark for text in unclear for mark in ".," if mark in text}
    if marks == {"."} and (point_first or not whole):
        return POINT
    if marks == {","} and not whole:
        return COMMA
    raise FileError(
        f"{quoted(unclear[0])} could be a decimal or a whole number of thousands. Give the decimal "
        "mark: decimal='.' or decimal=','."
    )
