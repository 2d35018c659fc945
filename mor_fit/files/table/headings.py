"""What a column's heading says: its role, its unit and the trace that it belongs to."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Any, Literal, TypeAlias

from mor_fit.files.quantities import (
    DECIBELS,
    DEGREES,
    LINEAR,
    RADIANS_A_SECOND,
    Unit,
    normalised,
    parse_unit,
)

Role: TypeAlias = Literal["frequency", "real", "imaginary", "magnitude", "phase", ""]

# Characters of a heading that are read. No real heading is longer, and it bounds the patterns'
# time.
_LONGEST = 200


def _words(alternatives: str) -> re.Pattern[str]:
    """A pattern for whole words, which digits and underscores may touch."""
    return re.compile(rf"(?<![^\W\d_])(?:{alternatives})(?![^\W\d_])\.?", re.IGNORECASE)


# In order of precedence: "Gain: Phase" is a phase, and "Frequency response (real)" a real part.
_ROLES: dict[Role, re.Pattern[str]] = {
    "real": _words("real|re|realteil|r[eé]elle|reale|实部|実部"),
    "imaginary": _words("imag|imaginary|im|img|imaginärteil|imaginaire|im+aginaria|虚部"),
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
# Columns that are never part of the response. They describe it, as a deviation does, or their sign
# differs between makers, as that of a lag does.
_NOT_A_RESPONSE = _words(
    "std|stdev|stddev|sigma|deviation|uncertainty|err|error(?! amp)|margin|delay|coherence|limit"
    "|loss|attenuation|lag|dämpfung|^time|^elapsed|ref(?:erence)?[. ]*imp(?:edance)?"
    "|snr|thd|sinad|distortion|noise floor|tan ?(?:delta|δ)"
)
# Words that are no part of a trace's name.
_FILLERS = _words("part|in|unwrapped|wrapped|shift|difference|response|log(?:10)?")
# A minus sign or word that negates the column. A dash between two words does not.
_MINUS = re.compile(
    r"(?i)\(?-1\)? ?[*×·x] ?|[*×·x] ?\(?-1\)?(?![\d.])|^[\s(\[{]*?-|\(-\)|\[-\]"
    r"|(?<=[\s:;,=_(\[{<$*\\])-(?=[^\W\d]|\()|(?<=[(\[{])- +(?=[^\W\d])"
    r"|(?<![^\W_])(?:neg|negative|negated|minus)(?![^\W_])\.?"
)
_FACTOR = re.compile(  # but not a probe's "x10", nor a "PI" controller
    r"(?i)10\^|(?<![\w.])(?:[x×*] ?1000+|1e[-+]?\d+)(?![\d.])|π|[/*(\[] ?pi\b(?! \w)|\^ ?2$"
    r"|magnitude +\^ ?2|squared"
)
# The square of a magnitude, unless it is in dB.
_POWER_RATIO = _words("power (?:gain|ratio)")
# The bracket that ends a heading or its first clause.
_BRACKETED = re.compile(r"(?:\(((?:[^()]|\([^()]*\))+)\)|\[([^\[\]]+)\])(?=$|,)")
# The bracket or word that ends a heading.
_LAST_WORD = re.compile(r"(?:[(\[]([^()\[\]]+)[)\]]|[\s/_,]([^\W\d_]+))\s*$")
# Units of mechanical and electrical signals, and their products and quotients.
_BASE_UNIT = r"(?:[pnuμmckg]?(?:m|n|nm|pa|v|a|g|s|w|t|ohms?|Ω)|rad|deg|°|rpm|in|lbf?|counts?|1)"
_PHYSICAL = re.compile(rf"(?i)(?:[( ]*{_BASE_UNIT}(?:\^?-?\d)?[) ]*(?:[/*·. ]|$)){{1,6}}")
# Names of an angular frequency.
_ANGULAR = _words("omega|angular|kreisfrequenz|[wω]|wout")
# What may follow such a name and still mean rad/s.
_PER_SECOND = ("", "1/s", "1/sec", "s^-1", "s-1")
# Letters that name a real and an imaginary part only if both are there.
_QUADRATURES = [
    [re.compile(rf"(?i)(?<![^\s_]){name}(?=$| ?[(\[/] ?[numμµ]?[VA]\w*[)\]]?$)") for name in pair]
    for pair in ("xy", "iq", ("zr", "zi"))
]
_TEXT_GUARD = re.compile(r"""^(?:['`]|="?)""")  # keeps a spreadsheet from reading -Z as a formula
# A circuit simulator's V(node) or I(part). A letter may name a part of it, as in vp(out).
_PROBE = re.compile(r"(?i)(?<![^\W\d_])[vi][a-z]{0,2}\(.+\)")
_PROBE_PARTS = {"db": "dB", "m": "abs", "p": "phase", "r": "real", "i": "imag"}
# The pieces of a heading that are tried as units.
_UNIT_TEXT = re.compile(
    r"(?i)k?rad(?:ian)?s?(?: ?/ ?|_per_|_| per )s[a-z]*|v/v|[^\W\d_]+|°(?! ?C)|%"
)

# Contractions and symbols, rewritten as the words that they stand for.
_SPELLED_OUT: list[tuple[str, Any]] = [
    (r"(?i)(?<![^\W_])(k|m|g|kilo|mega|giga)[ _-](hz|hertz|ohms?)(?![^\W_])", r"\1\2"),
    (r"(?i)(?<![^\W_])d[ _]b(?![^\W_])", "dB"),
    (
        r"(?<=[a-z\d])(?=Real|Imag|Mag|Phase|Angle|Deg|Rad|Db)|(?<=Neg)(?=[A-Z])|(?<=[A-Za-z]{3})(?=dB|[kMG]?Hz)",
        " ",
    ),
    (r"\b(Re|Im)(?=[A-Z]\d*\b)", r"\1 "),
    (
        r"(?i)(?<![^\W_])([zyh])(real|imag(?:inary)?|img|re|im|mod|phz|mag|abs|phase)(?![^\W_])",
        r"\1 \2",
    ),
    (r"(?i)(?<![^\W_])(real|imag|img|re|im|abs|mag|phase|theta|[θφ])([zy])(?![^\W_])", r"\1 \2"),
    # The two parts of a complex modulus. A compliance or a permittivity has the other sign.
    (r"(?i)\b(?:storage|elastic)[ _]?modulus|speichermodul", " real "),
    (r"(?i)\b(?:loss|viscous)[ _]?modulus|verlustmodul", " imag "),
    (r"(?i)(?<=['\"]) ?\((?:storage|loss)\)", ""),
    (r"(?i)\b([ge]) ?(?:''|\")", r"\1 imag "),
    (r"(?i)\b([ge]) ?'(?![a-z])", r"\1 real "),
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
    (r"(?i)(?<=[va])[ _]?(?:pk?-pk?|pp|rms|peak|pk)(?=[)\]]$)", ""),  # `peak_factor` reads it
    (r"(?i)^(?:rs?|esr|(?:series )?resistance)(?=[\s_(\[/]+[kmM]?(?:ohm|Ω))", "Z real "),
    (r"(?i)^(?:xs?|(?:series )?reactance)(?=[\s_(\[/]+[kmM]?(?:ohm|Ω))", "Z imag "),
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
    """What a column's heading says. `sign` is −1 if the column holds negated values."""

    text: str
    role: Role = ""
    unit: Unit | None = None
    trace: str = ""
    sign: int = 1
    named: bool = False  # a word gives the role, where otherwise only the unit does
    logarithm: bool = False
    probe: bool = False  # a circuit simulator's V(node) or I(part)
    scaled: bool = False  # by a factor or a power, as in "×10^3", which can be read either way
    physical_unit: str = ""  # such as mm/N, which is not converted
    unknown_unit: str = ""  # what stands where a unit would, and may be a unit or a name


@lru_cache(maxsize=4096)
def parse_heading(text: str) -> Heading:
    """The meaning of a heading such as ``CH2 Gain (dB)``, ``-Im(Z)/kOhm`` or ``vp(out)``."""
    text = " ".join(text[:_LONGEST].split())
    plain = _TEXT_GUARD.sub("", normalised(text))
    probe = _PROBE.search(plain)
    if probe and (parts := _probe_parts(plain, probe)):
        rest, probed = parts
    else:
        rest, probed = plain, ""
    for pattern, words in _SPELLED_OUT:
        rest = re.sub(pattern, words, rest)
    if _NOT_A_RESPONSE.search(rest):
        return Heading(text, trace=text)
    physical_unit, rest = _split_physical_unit(rest)
    unit, rest = (LINEAR, rest) if physical_unit else _split_unit(rest)
    role, named = _role(rest, unit)
    unknown_unit = "" if unit else _unknown_unit(rest)
    if unit is None:
        unit, rest = _implied_unit(role, rest, plain, unknown_unit)
    logarithm = bool(re.search(r"(?i)(?<![a-z])(?:log|lg|ln)(?![a-z])", rest))
    if logarithm and role != "frequency" and unit != DECIBELS:
        return Heading(text, trace=text)
    rest, minuses = _MINUS.subn(" ", rest)
    sign = -1 if minuses and role != "frequency" else 1
    is_power = _POWER_RATIO.search(rest) and role == "magnitude" and unit != DECIBELS
    return Heading(
        text,
        role,
        unit,
        probed or _trace_name(rest),
        sign,
        named,
        logarithm,
        probe=bool(probed),
        scaled=bool(is_power or _FACTOR.search(rest.strip())),
        physical_unit=physical_unit,
        unknown_unit="" if unit else unknown_unit,
    )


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


def parse_pair(setting: str) -> tuple[Heading, Heading] | None:
    """The two parts of a response that a setting names, as in ``Parameter: |Z|-Phase (deg)``."""
    value = re.split("[:=]", normalised(setting[:_LONGEST]))[-1].strip("\"' ")
    if re.fullmatch(r"(?i)(?:imped\w+ |admit\w+ )?\(?(?:r\W+j?x|g\W+j?b)\)?", value):
        return parse_heading("real"), parse_heading("imag")
    for gap in reversed(list(re.finditer(r"[\s,/&-]+", value))):
        first, second = parse_heading(value[: gap.start()]), parse_heading(value[gap.end() :])
        if (first.role, second.role) in (("magnitude", "phase"), ("real", "imaginary")):
            if not _ROLES[second.role].search(second.text) and _ROLES["phase"].search(first.text):
                continue
            if first.unit is None and re.search(r"(?i)imped|admit|\b[zy]\b", first.text):
                first = replace(first, unit=LINEAR)
            return first, replace(second, trace=first.trace)
    return None


def is_unit(text: str) -> bool:
    """Whether `text` is a unit and nothing else. One letter, such as A or N, may be a name."""
    is_physical = (
        len(text) > 1 and _PHYSICAL.fullmatch(text) and not re.search(r"(?<![\^-])\d$", text)
    )
    return bool(parse_unit(text) or is_physical)


def _probe_parts(text: str, probe: re.Match[str]) -> tuple[str, str] | None:
    """The words around a probe, and the probe. Its node may have any name, as in ``V(phase)``."""
    head, _, node = probe[0].partition("(")
    node = node[: node.index(")") + 1]
    part = head[1:].lower()
    if (part and part not in _PROBE_PARTS) or head.lower() == "im":
        return None
    before, after = text[: probe.start()], text[probe.start() + len(head) + 1 + len(node) :]
    if before.lower() in ("p(", "m(", "r("):
        before = _PROBE_PARTS[before[0].lower()] + "("
    return f"{before} {after} {_PROBE_PARTS.get(part, '')}", f"{head[0]}({node}"


def _split_physical_unit(text: str) -> tuple[str, str]:
    """A response's unit such as mm or rad/s/Nm, if it has one, and the rest of the heading."""
    match = _BRACKETED.search(text)
    if not match or parse_unit(inner := (match[1] or match[2]).strip()):
        return "", text
    before, after = text[: match.start()], text[match.end() :]
    is_response = _role(before, None)[0] in ("real", "imaginary", "magnitude")
    # In Re(G) the brackets hold a name.
    is_unit = _PHYSICAL.fullmatch(inner) and (before.endswith(" ") or "/" in inner)
    if is_response and is_unit and not inner.isdigit():
        return inner, before.rstrip() + after
    return "", text


def _unknown_unit(text: str) -> str:
    """The last word or bracket of a heading with no known unit, unless it is clearly no unit."""
    match = _LAST_WORD.search(text)
    word = (match[1] or match[2]).strip() if match else ""
    is_name = re.fullmatch(r"(?i)(?!db)[a-z]+ ?[\d,]+|[hzy]|log|lg|ln", word)  # CH2, S21, H
    return "" if is_name or _ANGULAR.fullmatch(word) or not _trace_name(word) else word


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
    """Whether a word that spells a unit is the column's unit, by what surrounds it."""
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
    return not re.match(r"[cCfF]\b", after)  # degrees of temperature


def _role(text: str, unit: Unit | None) -> tuple[Role, bool]:
    """The role, and whether a word gives it."""
    measure = unit.measure if unit else None
    roles = [role for role, words in _ROLES.items() if words.search(text)]
    bare = re.sub(r"(?i)log(?:10)?|\bin\b|[\W_]", "", text).lower()
    if measure in (None, "frequency") and bare in ("f", "w", "ω", "omega", "wout", "kreisfrequenz"):
        return "frequency", True
    if measure == "frequency":
        return "frequency", "frequency" in roles or not bare
    if measure == "phase" or (unit and unit.kind == "dB"):
        return measure or "", True
    if measure and "phase" in roles:
        roles.remove("phase")
    if roles and (roles[0] != "frequency" or not measure):
        return roles[0], True
    return (measure, unit == LINEAR) if measure else ("", False)


def _implied_unit(role: Role, rest: str, whole: str, unknown_unit: str) -> tuple[Unit | None, str]:
    """The unit that follows from a heading that states no known one, and the rest of it."""
    if role == "frequency" and _ANGULAR.search(rest) and unknown_unit in _PER_SECOND:
        return RADIANS_A_SECOND, rest
    is_quotient = re.search(r"[(\[][^()\[\]]*/[^()\[\]]*[)\]]$", rest)  # such as (m/N)
    if role == "magnitude" and (is_quotient or re.fullmatch(r"\|[^|]+\|", whole)):
        return LINEAR, rest
    if role == "phase" and re.search(r"(?i)[(\[]grad[)\]]", rest):  # German for degrees
        return DEGREES, re.sub("(?i)grad", "", rest)
    return None, rest


def _trace_name(text: str) -> str:
    """The heading without the words for its role, which the columns of one trace then share."""
    own = "_" * text.startswith("_")  # any other underscore at an end joined the words taken out
    for words in (*_ROLES.values(), _FILLERS):
        text = words.sub(" ", text)
    text = re.sub(r"\([\W_]*\)|\[[\W_]*\]", " ", text)
    text = own + " ".join(text.split()).strip(" :;,/_-")
    return text[1:-1].strip() if re.fullmatch(r"\((?:[^()]|\([^()]*\))*\)", text) else text
