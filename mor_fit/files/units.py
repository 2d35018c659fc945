"""The units that files and callers name."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

Measure: TypeAlias = Literal["frequency", "magnitude", "phase"]

PREFIXES = {"": 1.0, "p": 1e-12, "n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3}
PREFIXES |= {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
_FREQUENCY_PREFIXES = PREFIXES | {"g": 1e9, "t": 1e12, "kilo": 1e3, "mega": 1e6, "giga": 1e9}
_SPELLED_PREFIXES = {"micro": "u", "milli": "m", "kilo": "k", "kil": "k", "mega": "M", "meg": "M"}


class Unit(NamedTuple):
    """`scale` takes a value to rad/s, to radians or to a plain magnitude; it is NaN if unclear."""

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
_SIGNAL = r"(?:v(?:olts?)?(?:pp|rms|eff|pk|peak|p)?|a(?:pp|rms|pk)?)"
# The ways to state the size of a sine, each with the factor that gives its peak value.
_TO_PEAK = {
    r"pp|p2p|p(?:ea)?k?[-_ ]?(?:to[-_ ]?)?p(?:ea)?k?|(?<=v)ss": 0.5,
    r"rms|r\.m\.s|eff": np.sqrt(2),
    r"pk|peak|(?<=v)p": 1.0,
}
_NAMED_PATTERNS = [(re.compile(text, re.IGNORECASE), unit) for text, unit in _NAMED.items()]


def normalised(text: str) -> str:
    """One spelling of the signs that come in several: degree, minus, prime, ohm, micro, space."""
    text = re.sub("Â?[º˚°]", "°", text)  # Â is what UTF-8 leaves when read as cp1252
    text = re.sub("(?<=[|)])²", "^2", text)  # NFKC would make |H|² into |H|2
    text = unicodedata.normalize("NFKC", text)
    return re.sub("[−–‐‒]", "-", re.sub("[′’‘]", "'", text.replace("”", '"')))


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
