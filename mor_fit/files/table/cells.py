"""What one cell of a table holds."""

import cmath
import math
import re
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

from mor_fit.files.errors import FileError, quoted
from mor_fit.files.units import PREFIXES, Unit, normalised, parse_unit


class Quantity(NamedTuple):
    """A number written with its unit."""

    value: float
    unit: Unit


# None is a missing value, and text is whatever is not a number.
Cell: TypeAlias = float | complex | Quantity | str | None

_LONGEST = 120
_MISSING = re.compile(r"(?i)|-+|—|\?|[-+]?nan|n/?a|n\.a\.|null|none|#n/a|#[a-z/0]+[!?]|-?1\.#.*")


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
        # The one sign beyond ASCII that follows an angle is the degree, however it was garbled.
        size = parse_unit(match[2] or "linear")
        angle = parse_unit(match[5] if match[5].isascii() else "°")
        if size is None or angle is None or (size.measure, angle.measure) != _POLAR:
            return None
        try:
            radius = 10 ** (first * size.scale / 20) if size.kind == "dB" else first * size.scale
            return cmath.rect(radius, second * angle.scale)
        except (OverflowError, ValueError):
            return complex(math.nan)


_POLAR = ("magnitude", "phase")
POINT, COMMA = Numbers("."), Numbers(",")


def is_number(cell: Cell) -> bool:
    """Whether the cell is neither text nor missing."""
    return cell is not None and not isinstance(cell, str)


def numbers_of(rows: Iterable[list[str]], decimal: str | None, *, point_first: bool) -> Numbers:
    """The decimal mark that most cells of these data rows prove.

    1.234 and 1,234 prove nothing. They are decimals if no cell goes without a mark, or if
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
    # A few cells in the other mark may be settings; among the data they are refused by line.
    if min(votes.values()) > max(8, max(votes.values()) / 8):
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
