"""What a column's heading says: its role, its unit and the trace that it belongs to."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, TypeAlias

from mor_fit.files.units import (
    DECIBELS,
    DEGREES,
    LINEAR,
    RADIANS_A_SECOND,
    Unit,
    normalised,
    parse_unit,
)

Role: TypeAlias = Literal["frequency", "real", "imaginary", "magnitude", "phase", ""]

_LONGEST = 200


def _words(alternatives: str) -> re.Pattern[str]:
    """A pattern for whole words, which digits and underscores may touch."""
    return re.compile(rf"(?<![^\W\d_])(?:{alternatives})(?![^\W\d_])\.?", re.IGNORECASE)


# In order of precedence: "Gain: Phase" is a phase, and "Frequency response (real)" a real part.
_ROLES: dict[Role, re.Pattern[str]] = {
    "real": _words("real|re|realteil"),
    "imaginary": _words("imag|imaginary|im|imaginärteil"),
    "phase": _words("phase|phases|ph|pha|phs|phz|fase|c?ang|angle|arg|phi|theta|[φϕθ]"),
    "magnitude": _words(
        "magnitude|magn?|gain|amplitude|ampl?|abs|mod|modulus|module|betrag|verstärkung|ganancia"
        "|magnitud|amplitud|ratio"
    ),
    "frequency": _words("fr[eé]q|fr[eé]quenc(?:y|e|ies)|frequenza?|frecuencia|frequentie|frq"),
}
# These qualify a response, or have a sign that differs between makers.
_NOT_A_RESPONSE = _words(
    "std|stdev|stddev|sigma|deviation|uncertainty|err|error(?! amp)|margin|delay|coherence|limit"
    "|loss|attenuation|lag|dämpfung"
)
_FILLERS = _words("part|in|unwrapped|wrapped|shift|difference|response|log(?:10)?|neg|negative")
_ANGULAR = _words("omega|angular|kreisfrequenz|[wω]|wout")
_PROBE = re.compile(r"(?i)(?<![^\W\d_])[vi][a-z]{0,2}\(.+\)")
_PROBE_PARTS = {"db": "dB", "m": "abs", "p": "phase", "r": "real", "i": "imag"}
_UNIT_TEXT = re.compile(r"(?i)rad(?:ian)?s?(?: ?/ ?|_per_|_| per )s[a-z]*|v/v|[^\W\d_]+|°(?! ?C)|%")

# Contractions and symbols, rewritten as the words that they stand for.
_SPELLED_OUT = [
    (r"(?i)(?<![^\W_])(k|m|g|kilo|mega|giga)[ _-](hz|hertz|ohms?)(?![^\W_])", r"\1\2"),
    (r"(?i)(?<![^\W_])d[ _]b(?![^\W_])", "dB"),
    (r"(?<=[a-z\d])(?=Real|Imag|Mag|Phase|Deg|Rad|Db)|(?<=[A-Za-z]{3})(?=dB|[kMG]?Hz)", " "),
    (r"\b(Re|Im)(?=[A-Z]\d*\b)", r"\1 "),
    (r"(?i)\b([zyh])(real|imag|re|im|mod|phz|mag|phase)\b", r"\1 \2"),
    (r"(?i)\b(freq|frequency|mag|gain|phase)([kmg]?hz|db|deg|rad)\b", r"\1 \2"),
    (r"(?i)rad[ ·.*]s\^?-1|(?<=freq_)rads$", "rad/s"),
    (r"(?i)\b(?:log ?mag|mlog|db ?mag)\b|\b20 ?[*·x]? ?lo?g(?:10)?", "magnitude dB "),
    (r"(?i)\(mag\)$|(?<=^vout/vin)$", " (linear)"),
    (r"(?i)\b(?:lin ?mag|mlin)\b", "magnitude linear"),
    (r"(?i)\b([zy]\d*) ?(?:''|\")", r"\1 imag "),
    (r"(?i)\b([zy]\d*) ?'", r"\1 real "),
    (r"\|([^|]+)\|", r"\1 magnitude "),
    (r"∠", " phase "),
    (r"(?i)^(?:rs?|resistance)(?=[\s_(\[/]+[kmM]?(?:ohm|Ω))", "Z real "),
    (r"(?i)^(?:xs?|reactance)(?=[\s_(\[/]+[kmM]?(?:ohm|Ω))", "Z imag "),
    (r"(?i)[(\[](?:x|u|-|1)[)\]]$", "(linear)"),
    (r"(?i)(?<=phase )\(\*\)$", "(deg)"),  # how WaveForms writes the degree sign in ASCII
    (
        r"(?i:ohms?|Ω)\^?-1|1/(?i:ohms?|Ω)|(?<=[(\[/])(?<!(?i:rad/))S(?=[)\]]?$)",
        "linear",
    ),  # siemens
    (r"\((?:(?i:[ij]?w|[ij]ω|f)|ω|s)\)", ""),
]


@dataclass(frozen=True)
class Heading:
    """A column's heading, understood."""

    text: str
    role: Role = ""
    unit: Unit | None = None
    trace: str = ""
    sign: int = 1
    named: bool = False  # a word gives the role, where otherwise only the unit does
    logarithm: bool = False
    probe: bool = False  # a circuit simulator's V(node) or I(part)


@lru_cache(maxsize=4096)
def parse_heading(text: str) -> Heading:
    """The meaning of a heading such as ``CH2 Gain (dB)``, ``-Im(Z)/kOhm`` or ``vp(out)``."""
    text = " ".join(text[:_LONGEST].split())
    plain = normalised(text)
    probe = _PROBE.search(plain)
    if probe and (parts := _probe_parts(plain, probe)):
        rest, probed = parts
    else:
        rest, probed = plain, ""
    for pattern, words in _SPELLED_OUT:
        rest = re.sub(pattern, words, rest)
    if _NOT_A_RESPONSE.search(rest):
        return Heading(text, trace=text)
    unit, rest = _split_unit(rest)
    role, named = _role(rest, unit)
    if role == "frequency" and unit is None and _ANGULAR.search(rest):
        unit = RADIANS_A_SECOND
    if role == "magnitude" and unit is None:
        unit = _implied_magnitude_unit(rest, plain)
    if role == "phase" and unit is None and re.search(r"(?i)[(\[]grad[)\]]", rest):
        unit, rest = DEGREES, re.sub("(?i)grad", "", rest)
    logarithm = bool(re.search(r"(?i)(?<![a-z])(?:log|lg|ln)(?![a-z])", rest))
    if logarithm and role != "frequency" and unit != DECIBELS:
        return Heading(text, trace=text)
    negated = role != "frequency" and re.match(r"(?i)-|neg(?:ative|\b)", rest)
    trace = probed or _trace_name(rest)
    return Heading(text, role, unit, trace, -1 if negated else 1, named, logarithm, bool(probed))


def _probe_parts(text: str, probe: re.Match[str]) -> tuple[str, str] | None:
    """The words round a probe, and the probe, whose node could have any name: ``V(phase)``."""
    head, _, node = probe[0].partition("(")
    node = node[: node.index(")") + 1]
    part = head[1:].lower()
    if (part and part not in _PROBE_PARTS) or head.lower() == "im":
        return None
    before, after = text[: probe.start()], text[probe.start() + len(head) + 1 + len(node) :]
    if before.lower() in ("p(", "m(", "r("):
        before = _PROBE_PARTS[before[0].lower()] + "("
    return f"{before} {after} {_PROBE_PARTS.get(part, '')}", f"{head[0]}({node}"


def _split_unit(text: str) -> tuple[Unit | None, str]:
    """The last unit that the heading names, and the rest of the heading."""
    found = [(match, parse_unit(match[0])) for match in _UNIT_TEXT.finditer(text)]
    units = [(match, unit) for match, unit in found if unit and _stands_as_unit(match, unit)]
    if not units:
        return None, text
    # "abs" and "linear" give way to a unit proper, as in "abs(H) [dB]".
    _, unit = max(reversed(units), key=lambda pair: pair[1] != LINEAR)
    for match, other in reversed(units):
        if other in (unit, LINEAR):
            text = text[: match.start()] + " " * (other == LINEAR) + text[match.end() :]
    return unit, text


def _stands_as_unit(match: re.Match[str], unit: Unit) -> bool:
    before, after = match.string[: match.start()].rstrip(), match.string[match.end() :].lstrip()
    if unit.kind == "signal":  # V and A are also names, as in "Channel A"
        enclosed = before.lower().endswith(("(", "[", "/", " in", "_")) and after[:1] in (
            "",
            ")",
            "]",
        )
        return enclosed and (match[0].upper() != "A" or not before.endswith("_"))
    if unit.measure == "frequency":  # not "Gain at 1 kHz" or "V/Hz" inside brackets
        return not re.search(r"(?:[\d√]|[(\[][^)\]]+/)$", before) or before.endswith("log10")
    return not re.match(r"[cCfF]\b", after)


def _role(text: str, unit: Unit | None) -> tuple[Role, bool]:
    """The role, and whether a word gives it."""
    measure = unit.measure if unit else None
    roles = [role for role, words in _ROLES.items() if words.search(text)]
    bare = re.sub(r"(?i)log(?:10)?|\bin\b|[\W_]", "", text).lower()
    if measure in (None, "frequency") and bare in ("f", "w", "ω", "omega", "wout", "kreisfrequenz"):
        return "frequency", True
    if measure == "frequency":
        return "frequency", "frequency" in roles or not bare
    if measure == "phase" or unit == DECIBELS:
        return measure or "", True
    if measure and "phase" in roles:
        roles.remove("phase")
    if roles and (roles[0] != "frequency" or not measure):
        return roles[0], True
    return (measure, unit == LINEAR) if measure else ("", False)


def _implied_magnitude_unit(rest: str, whole: str) -> Unit | None:
    """A physical unit such as (m/N) is linear, and so is a plain |H|."""
    physical = re.search(r"[(\[][^()\[\]]*/[^()\[\]]*[)\]]$", rest)
    return LINEAR if physical or re.fullmatch(r"\|[^|]+\|", whole) else None


def _trace_name(text: str) -> str:
    own = "_" * text.startswith("_")  # any other underscore at an end joined the words taken out
    for words in (*_ROLES.values(), _FILLERS):
        text = words.sub(" ", text)
    text = re.sub(r"\([\W_]*\)|\[[\W_]*\]", " ", text)
    text = own + " ".join(text.split()).strip(" :;,/_-")
    return text[1:-1].strip() if re.fullmatch(r"\(.*\)", text) else text
