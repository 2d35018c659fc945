"""Touchstone files of versions 1 and 2.

scikit-rf's parser arranges the numbers. It is given a checked, plain copy of the text: never the
path, which `skrf.Network` would try to unpickle, and none of the parts on which it can hang or
that it would convert.
"""

import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mor_fit.common import limits
from mor_fit.common.arrays import ComplexArray
from mor_fit.exceptions import warn
from mor_fit.files.disk import HEAD_BYTES, decoded, read_rows
from mor_fit.files.errors import FileError, decoding, quoted
from mor_fit.files.keywords import Keywords
from mor_fit.files.quantities import normalised
from mor_fit.sources.labelled import RawResponse
from mor_fit.sources.network import NetworkParameters, scattering

# Such as .s2p, with the number of ports.
_EXTENSION = re.compile(r"(?i)\.[syzgh](\d{1,9})p")
# A line such as "# Hz S RI R 50". It must name a parameter and a form, unlike a comment in a table.
_OPTION_LINE = re.compile(
    r"(?im)^[ \t]*#(?=.*\b(?:ma|db|ri)\b)(?=.*\b[syzgh]\b)(?:[ \t]*[\w.+-]+\b){2,7}[ \t]*(?:!.*)?$"
)
_VERSION = re.compile(r"(?im)^[ \t]*\[version\]")
# The comment in which field solvers name a port.
_PORT_NAME = re.compile(r"(?im)^[ \t]*! ?Port ?\[(\d{1,5})\] ?= ?(.+)")
# The comment in which they give the ports' impedances at one frequency. It may run over lines.
_PORT_IMPEDANCES = re.compile(
    r"(?im)^[ \t]*![ \t]*port impedance"
    r"([-+.,\de \t]*(?:\n[ \t]*![ \t]*[-+]?\.?\d[-+.,\de \t]*)*)$"
)
# The comment by which they say that the option line does not give the reference impedance.
_NOT_RENORMALISED = re.compile(r"(?im)^[ \t]*![ \t]*data is not renormali[sz]ed")
# The numbers on a line of noise data, and on a line of a two-port's network data.
_NOISE_WIDTH, _TWO_PORT_WIDTH = 5, 9
# The reference impedance of a file that gives none, by the specification.
_DEFAULT_OHMS = 50.0
# What drives each port and what is measured there; G and H have two ports.
_SIGNALS = {"s": ("a", "b"), "z": ("i", "v"), "y": ("v", "i"), "h": ("iv", "vi"), "g": ("vi", "iv")}


class _Line(NamedTuple):
    number: int
    words: list[str]


class _Options(NamedTuple):
    unit: str = "ghz"
    parameter: str = "s"
    form: str = "ma"
    references: tuple[complex, ...] = ()  # one, or one for each port


def matches(path: Path, head: bytes) -> bool:
    """Whether the file has the extension, the version keyword or an option line."""
    text = decoded(head)
    if _EXTENSION.fullmatch(path.suffix) or _VERSION.search(text):
        return True
    first = re.search(r"(?m)^[ \t]*[^!\s].{0,200}", text)
    return bool(first and _OPTION_LINE.match(first[0]))


def read_response(path: Path, _: Keywords) -> RawResponse:
    """The file's own parameters: S as it stands, Z in ohms and Y in siemens."""
    text = read_rows(path)
    declared = int(match[1]) if (match := _EXTENSION.fullmatch(path.suffix)) else None
    limits.check_channels(declared or 0, declared or 0, "by its extension, it")
    options, keywords, data = _sections(text)
    if "version" in keywords:
        ports = _count(keywords, "number of ports")
    else:
        ports, data = _version_1_ports(data, declared)
    limits.check_channels(ports, ports, "it")
    hertz, values = _parsed(options, keywords, ports, data)
    if options.parameter in "gh" and ports != 2:
        raise FileError(f"G and H parameters need two ports, and it has {ports}.")
    if "version" not in keywords:
        values = values * _normalisation(options, ports)
    elif ports == 2 and "two-port data order" not in keywords and np.any(values != values.mT):
        warn(
            "The Touchstone file has no [Two-Port Data Order], and was read as 21_12. If it is "
            "12_21, add that keyword."
        )
    names = _port_names(text, keywords, ports)
    inputs, outputs = (
        [name or f"{letters[k % len(letters)]}{k + 1}" for k, name in enumerate(names)]
        for letters in _SIGNALS[options.parameter]
    )
    network = _network(text, options, keywords, ports)
    return RawResponse(2 * np.pi * hertz, values, inputs, outputs, None, None, network=network)


def _sections(text: str) -> tuple[_Options, dict[str, str], list[_Line]]:
    """The option line, the keywords of version 2, and the lines of network data."""
    options = None
    keywords: dict[str, str] = {}
    data: list[_Line] = []
    section = "network data"
    for number, whole in enumerate(text.split("\n"), 1):
        line = whole.partition("!")[0].strip()
        if line.startswith("#"):
            options = options or _options(line, number)
        elif line.startswith("["):
            name, _, value = line[1:].partition("]")
            section = " ".join(name.lower().split())
            if section == "network data":  # what came before it was no data after all
                data = data if section in keywords or len(keywords) == 0 else []
            keywords[section] = value.strip()
        elif line and not _continues(section, line, keywords):
            data.append(_Line(number, (line if line.isascii() else normalised(line)).split()))
        elif line:
            keywords[section] = f"{keywords[section][:HEAD_BYTES]} {line}"
    if options is None:
        raise FileError(
            "it has no option line to give its units. Add one such as '# Hz S RI R 50'."
        )
    if not data:
        raise FileError("it has no network data, which in version 2 follow [Network Data].")
    return options, keywords, data


def _continues(section: str, line: str, keywords: dict[str, str]) -> bool:
    """Whether a line belongs to the keyword above it. Some files lack [Network Data]."""
    if section == "network data":
        return False
    if "network data" in keywords or section in ("begin information", "noise data", "end"):
        return True
    if section in ("reference", "mixed-mode order"):  # one word for each port
        return len(f"{keywords[section]} {line}".split()) <= _count(keywords, "number of ports")
    return len(line.split()) < 3 or line[0].isalpha()


def _options(line: str, number: int) -> _Options:
    """The option line, whose words may come in any order or be left out."""
    options = _Options()
    words = iter(line[1:].lower().split())
    for word in words:
        if word in ("hz", "khz", "mhz", "ghz"):
            options = options._replace(unit=word)
        elif word in _SIGNALS:
            options = options._replace(parameter=word)
        elif word in ("ma", "db", "ri"):
            options = options._replace(form=word)
        elif word == "r":
            options = options._replace(references=(_impedance(next(words, "")),))
        elif np.isnan(_impedance(word).real):
            raise FileError(
                f"line {number} has {quoted(word)}, which is no Touchstone option. The line should "
                "read like '# Hz S RI R 50'."
            )
        else:  # one for each port, after the first. Without R before them they mean nothing.
            earlier = options.references or (np.nan,)
            options = options._replace(references=(*earlier, _impedance(word)))
    return options


def _impedance(word: str) -> complex:
    try:
        return complex(word.replace(",", "."))
    except ValueError:
        return np.nan


def _count(keywords: dict[str, str], name: str) -> int:
    if not re.fullmatch(r"0*[1-9][0-9]{0,17}", keywords.get(name, "")):
        raise FileError(f"its [{name.title()}] is missing or not a count. Export it again.")
    return int(keywords[name])


def _version_1_ports(data: list[_Line], declared: int | None) -> tuple[int, list[_Line]]:
    """The number of ports, and the lines without a two-port's noise data.

    Values come in pairs, so a line with an odd count starts with a frequency.
    """
    if len(data[0].words) == _TWO_PORT_WIDTH:
        end = len(data)
        while len(data[end - 1].words) == _NOISE_WIDTH:
            end -= 1
        # Noise data start again at a lower frequency; a line that was cut short does not.
        if end < len(data) and _numbers(data[end])[0] <= _numbers(data[end - 1])[0]:
            data = data[:end]
    starts: list[int] = []
    counts: list[int] = []
    for line in data:
        if len(line.words) % 2 or not starts:
            starts.append(line.number)
            counts.append(0)
        counts[-1] += len(line.words)
    ports = declared or max(1, round(np.sqrt(counts[0] // 2)))
    for start, count in zip(starts, counts, strict=True):
        if count != 1 + 2 * ports**2:
            raise FileError(
                f"the frequency at line {start} has {count} numbers, but {ports} ports take "
                f"{1 + 2 * ports**2:,}. It is cut short, or its extension is wrong."
            )
    return ports, data


def _numbers(line: _Line) -> list[float]:
    try:
        return [float(word.replace(",", ".")) for word in line.words]
    except ValueError:
        raise FileError(
            f"line {line.number}, {quoted(' '.join(line.words))}, is not all numbers with spaces "
            "between them. Mend it, or start it with '!' if it is a comment."
        ) from None


def _parsed(
    options: _Options, keywords: dict[str, str], ports: int, data: list[_Line]
) -> tuple[ComplexArray, ComplexArray]:
    from skrf.io.touchstone import Touchstone

    matrix = keywords.get("matrix format", "full").lower()
    if matrix not in ("full", "lower", "upper"):
        raise FileError(f"its [Matrix Format] is {quoted(matrix)}, not Full, Lower or Upper.")
    records = _records(data, 1 + ports * (2 * ports if matrix == "full" else ports + 1), keywords)
    limits.check_values(len(records), ports**2, "it")
    order = keywords.get("two-port data order", "21_12").strip() if matrix == "full" else "12_21"
    if order not in ("12_21", "21_12"):
        raise FileError(f"its [Two-Port Data Order] is {quoted(order)}, not 12_21 or 21_12.")
    header = (
        f"[Version] 2.0\n# {options.unit} s {options.form} r 50\n[Number of Ports] {ports}\n"
        f"[Two-Port Data Order] {order}\n[Matrix Format] {matrix}\n[Network Data]\n"
    )
    file = io.StringIO(header + "\n".join(records))
    file.name = "checked.ts"
    with decoding("a Touchstone file"):
        hertz, values = Touchstone(file).get_sparameter_arrays()
    return hertz, values


def _records(data: list[_Line], width: int, keywords: dict[str, str]) -> list[str]:
    """One line for each frequency."""
    records: list[str] = []
    words: list[str] = []
    for line in data:
        _numbers(line)
        words += line.words
        if len(words) > width:
            break
        if len(words) == width:
            records.append(" ".join(words).replace(",", "."))
            words = []
    if words:
        raise FileError(
            f"the frequency that ends at line {line.number} has {len(words)} numbers, not "
            f"{width:,}. It is cut short, or its number of ports is wrong."
        )
    name = "number of frequencies"
    if name in keywords and _count(keywords, name) != len(records):
        raise FileError(
            f"it declares {_count(keywords, name):,} frequencies, but has {len(records):,}. It may "
            "be cut short; export it again."
        )
    return records


def _normalisation(options: _Options, ports: int) -> ComplexArray:
    """The factors that undo version 1's scaling of Z, Y, G and H by the reference resistance."""
    if options.parameter == "s":
        return np.ones(1)
    resistance, *others = (value.real for value in options.references or [_DEFAULT_OHMS])
    if others or not 0 < resistance < np.inf:
        raise FileError("its option line needs one positive reference resistance after R.")
    measured = (_SIGNALS[options.parameter][1] * ports)[:ports]
    powers = np.array([0.5 if letter == "v" else -0.5 for letter in measured])
    return resistance ** np.add.outer(powers, powers)


def _network(
    text: str, options: _Options, keywords: dict[str, str], ports: int
) -> NetworkParameters:
    """The kind of parameters. A solver's comments override [Reference], and that overrides R."""
    kind = options.parameter.upper()
    if "mixed-mode order" in keywords:
        return NetworkParameters(kind, caveat="mixed-mode")
    if kind != "S":
        return NetworkParameters(kind)
    comments = {tuple(block.replace("!", " ").split()) for block in _PORT_IMPEDANCES.findall(text)}
    if rows := sorted(comments - {()}):
        found = [_commented_impedances(row, ports) for row in rows]
        return scattering(found if all(found) else [])
    given = [_impedance(word) for word in keywords.get("reference", "").split()]
    if not given and _NOT_RENORMALISED.search(text[:HEAD_BYTES]):
        return scattering([])
    given = given or list(options.references) or [_DEFAULT_OHMS]
    return scattering(np.broadcast_to(given, ports) if len(given) in (1, ports) else [])


def _commented_impedances(words: tuple[str, ...], ports: int) -> list[complex]:
    """From real and imaginary parts, for each port or as a diagonal matrix. Else it is empty."""
    if len(words) not in (2 * ports, 2 * ports**2):
        return []
    values = np.array([_impedance(word).real for word in words]).view(complex)
    if len(values) == ports:
        return list(values)
    diagonal = values[:: ports + 1]
    return list(diagonal) if np.count_nonzero(values) == np.count_nonzero(diagonal) else []


def _port_names(text: str, keywords: dict[str, str], ports: int) -> list[str]:
    modes = keywords.get("mixed-mode order", "").split()
    if len(modes) == ports:
        return modes
    names = {int(number): name.strip() for number, name in _PORT_NAME.findall(text[:HEAD_BYTES])}
    return [names.get(number, "") for number in range(1, ports + 1)]
