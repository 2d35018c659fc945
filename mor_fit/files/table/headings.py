"""What a column's heading says: its role, its unit and the trace that it belongs to."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any, Literal, TypeAlias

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
    "real": _words("real|re|realteil|r[eé]elle|reale|实部|実部"),
    "imaginary": _words("imag|imaginary|im|imaginärteil|imaginaire|im+aginaria|虚部"),
    "phase": _words(
        "phase|phases|ph|pha|phs|phz|fase|c?ang|angle|arg|argument|phi|theta|[φϕθ]|d[eé]phasage"
        "|phasen(?:gang|winkel|verschiebung)|winkel|фаза|相位|位相"
    ),
    "magnitude": _words(
        "magnitude|magn?|gain|amplitude|ampl?|abs|mod|modulus|module|betrag|verstärkung|ganancia"
        "|magnitud|amplitud|ratio|amplitudengang|guadagno|ganho|m[oó]dulo|усиление|амплитуда"
        "|增益|幅度|幅值|利得|ゲイン"
    ),
    "frequency": _words(
        "fr[eé]q|(?:ac)?fr[eé]quenc(?:y|e|ies)|frequenza?|fre[cq]u[eê]ncia|frequentie|frq|частота"
        "|频率|周波数"
    ),
}
# These qualify a response, or have a sign that differs between makers.
_NOT_A_RESPONSE = _words(
    "std|stdev|stddev|sigma|deviation|uncertainty|err|error(?! amp)|margin|delay|coherence|limit"
    "|loss|attenuation|lag|dämpfung|^time|^elapsed|ref(?:erence)?[. ]*imp(?:edance)?"
)
_FILLERS = _words("part|in|unwrapped|wrapped|shift|difference|response|log(?:10)?")
_MINUS = re.compile(
    r"(?i)^-|\(-\)|(?<=[\s:])-(?=[^\W\d])|(?<![^\W_])(?:neg|negative|minus)(?![^\W_])\.?"
)
_FACTOR = re.compile(  # but not a probe's "x10", nor a "PI" controller
    r"(?i)10\^|(?<![\w.])(?:[x×*] ?1000+|1e[-+]?\d+)(?![\d.])|π|[/*(\[] ?pi\b(?! \w)|\^ ?2$"
)
_BRACKETED = re.compile(r"(?:\(((?:[^()]|\([^()]*\))+)\)|\[([^\[\]]+)\])$")
_BASE_UNIT = r"(?:[pnuμmck]?(?:m|n|nm|pa|v|a|g|s|w|t|ohms?|Ω)|rad|deg|°|rpm|in|lbf?|counts?|1)"
_PHYSICAL = re.compile(rf"(?i)(?:[( ]*{_BASE_UNIT}(?:\^?-?\d)?[) ]*(?:[/*·. ]|$)){{1,6}}")
_ANGULAR = _words("omega|angular|kreisfrequenz|[wω]|wout")
_QUADRATURES = [
    [re.compile(rf"(?i)(?<![^\s_]){name}(?=$| ?[(\[/] ?[numμµ]?[VA]\w*[)\]]?$)") for name in pair]
    for pair in ("xy", "iq")
]
_PROBE = re.compile(r"(?i)(?<![^\W\d_])[vi][a-z]{0,2}\(.+\)")
_PROBE_PARTS = {"db": "dB", "m": "abs", "p": "phase", "r": "real", "i": "imag"}
_UNIT_TEXT = re.compile(r"(?i)rad(?:ian)?s?(?: ?/ ?|_per_|_| per )s[a-z]*|v/v|[^\W\d_]+|°(?! ?C)|%")

# Contractions and symbols, rewritten as the words that they stand for.
_SPELLED_OUT: list[tuple[str, Any]] = [
    (r"(?i)(?<![^\W_])(k|m|g|kilo|mega|giga)[ _-](hz|hertz|ohms?)(?![^\W_])", r"\1\2"),
    (r"(?i)(?<![^\W_])d[ _]b(?![^\W_])", "dB"),
    (
        r"(?<=[a-z\d])(?=Real|Imag|Mag|Phase|Deg|Rad|Db)|(?<=Neg)(?=[A-Z])|(?<=[A-Za-z]{3})(?=dB|[kMG]?Hz)",
        " ",
    ),
    (r"\b(Re|Im)(?=[A-Z]\d*\b)", r"\1 "),
    (r"(?i)\b([zyh])(real|imag|re|im|mod|phz|mag|phase)\b", r"\1 \2"),
    (r"(?i)\b(freq|frequency|mag|gain|phase)([kmg]?hz|db|deg|rad)\b", r"\1 \2"),
    (r"(?i)rad[ ·.*]s\^?-1|(?<=freq_)rads$", "rad/s"),
    (r"(?i)\b(?:log ?mag|mlog|db ?mag)(?![a-z])|\b20 ?[*·x]? ?lo?g(?:10)?", "magnitude dB "),
    (r"(?i)(?<=db) re\.? [^)\]]*", ""),  # the reference level, and no real part
    (r"^([ri]) (?=\S+\.[vi]$)", lambda match: "real " if match[1] == "r" else "imag "),
    (r"(?i)\(mag\)$|(?<=^vout/vin)$", " (linear)"),
    (r"(?i)\b(?:lin ?mag|mlin)(?![a-z])", "magnitude linear "),
    (r"(?i)\b([zy][sp]?\d*|impedance|admittance) ?(?:''|\")", r"\1 imag "),
    (r"(?i)\b([zy][sp]?\d*|impedance|admittance) ?'", r"\1 real "),
    (r"\|([^|]+)\|", r"\1 magnitude "),
    (r"∠", " phase "),
    (r"(?i)^(?:rs?|resistance)(?=[\s_(\[/]+[kmM]?(?:ohm|Ω))", "Z real "),
    (r"(?i)^(?:xs?|reactance)(?=[\s_(\[/]+[kmM]?(?:ohm|Ω))", "Z imag "),
    (r"(?i)^(?:gp?|conductance)(?=[\s_]*[(\[/] ?[numμ]?s\b)", "Y real "),
    (r"(?i)^(?:bp?|susceptance)(?=[\s_]*[(\[/] ?[numμ]?s\b)", "Y imag "),
    (r"(?i)[(\[](?:x|u|-|1)[)\]]$", "(linear)"),
    (r"(?i)(?<=phase )\(\*\)$", "(deg)"),  # how WaveForms writes the degree sign in ASCII
    (r"(?i:ohms?|Ω)\^?-1|1/(?i:ohms?|Ω)", "siemens"),
    (r"(?<=[(\[/])(?<!(?i:rad/))([numμ]?)S(?=[)\]]?$)", r"\1siemens"),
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
    scaled: bool = False  # by a factor or a power, as in "×10^3", which can be read either way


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
    unit, rest = _split_physical_unit(rest) or _split_unit(rest)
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
    rest, minuses = _MINUS.subn(" ", rest)
    sign = -1 if minuses and role != "frequency" else 1
    trace, scaled = probed or _trace_name(rest), bool(_FACTOR.search(rest.strip()))
    return Heading(text, role, unit, trace, sign, named, logarithm, bool(probed), scaled)


def parse_headings(texts: Iterable[str]) -> list[Heading]:
    """A header's meaning, where some headings have theirs only in pairs.

    X beside Y, I beside Q, and a simulator's probe given twice are a real and an imaginary part.
    """
    texts = list(texts)
    for pair in _QUADRATURES:
        found = [[k for k, text in enumerate(texts) if letter.search(text)] for letter in pair]
        reals, imaginaries = (
            [letter.sub("", texts[k]) for k in places]
            for letter, places in zip(pair, found, strict=True)
        )
        if reals == imaginaries and not any(parse_heading(text).named for text in reals):
            for letter, places, word in zip(pair, found, ("real", "imag"), strict=True):
                for k in places:
                    texts[k] = letter.sub(word, texts[k])
    for k, (text, following) in enumerate(pairwise(texts.copy())):
        if text == following and _PROBE.fullmatch(text) and not parse_heading(text).role:
            texts[k : k + 2] = f"real {text}", f"imag {text}"
    return [parse_heading(text) for text in texts]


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


def _split_physical_unit(text: str) -> tuple[Unit, str] | None:
    """A response in a unit such as mm or rad/s/Nm is linear, and stays in that unit."""
    match = _BRACKETED.search(text)
    if not match or parse_unit(inner := (match[1] or match[2]).strip()):
        return None
    rest = text[: match.start()]
    is_response = _role(rest, None)[0] in ("real", "imaginary", "magnitude")
    # In Re(G) the brackets hold a name.
    is_unit = _PHYSICAL.fullmatch(inner) and (rest.endswith(" ") or "/" in inner)
    return (LINEAR, rest) if is_response and is_unit and not inner.isdigit() else None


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
    return text[1:-1].strip() if re.fullmatch(r"\((?:[^()]|\([^()]*\))*\)", text) else text
