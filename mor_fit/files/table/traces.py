"""Pairing columns into complex traces."""

import re
from collections import Counter, defaultdict
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from mor_fit.common.arrays import ComplexArray, RealArray
from mor_fit.exceptions import warn
from mor_fit.files.errors import FileError, listed, quoted
from mor_fit.files.quantities import LINEAR, peak_factor
from mor_fit.files.table.headings import Heading
from mor_fit.files.table.runs import Column
from mor_fit.files.table.scales import Scales
from mor_fit.sources.network import NetworkParameters

# The relative difference allowed between two forms of one trace, each printed to two or three
# digits.
_ROUNDED = 0.02
# The same for two copies in one form, which agree to about six digits.
_REPEATED = 1e-6
# Below this share of its peak a trace is compared absolutely, since it may have few digits there.
_ROUNDING_FLOOR = 1e-3
# Two traces are the same if this share of their samples agree. The rest may be overloads.
_AGREEING_SHARE = 0.9
# A trace is compared with at most this many others, so that wide tables take linear time. That
# covers an 8-port.
_MOST_COMPARED = 64
# Names of the trace that is dropped when it is the reciprocal of another.
_ADMITTANCE = ("y", "admittance")
# Names of the two amplitudes whose ratio is the response.
_INPUT = re.compile(r"(?i)(?<![^\W_])[vui]?(?:in|input|ref|reference)(?![^\W_])")
_OUTPUT = re.compile(r"(?i)(?<![^\W_])[vui]?(?:out|output)(?![^\W_])")
# Quantities that are never two views of one measurement, by the words that name them.
_QUANTITIES = {
    "impedance": re.compile(r"(?i)imped|scheinwiderstand|(?<![a-z])z(?:[sp]|in|out)?(?![a-z])"),
    "admittance": re.compile(r"(?i)admit|(?<![a-z])y(?:[sp]|in|out)?(?![a-z])"),
    "reflection": re.compile(r"(?i)reflection|gamma|Γ"),
    "gain": re.compile(r"(?i)(?<![a-z])gain(?![a-z])"),
}
# Words that do not tell one signal from another.
_GENERIC = re.compile(
    r"(?i)(?<![a-z])(?:level|spl|t[hd]|delta|δ|trace|data|value|measured|relative"
    r"|electrical|acoustic|voltage)(?![a-z])"
)
# Elements of an equivalent circuit, which are in ohms or siemens but are no magnitude.
_CIRCUIT_PART = re.compile(
    r"(?i)(?<![a-z])(?:[rxgb][sp]|e[sp]r|resistance|reactance|conductance|susceptance)(?![a-z])"
)
# Names of what drives the system, whose amplitude is not the response.
_STIMULUS = re.compile(
    r"(?i)(?<![a-z])(?:strain|stimulus|excitation|drive|source|generator|osc|bias|offset|[vi]?dc"
    r"|[vu]in)(?![a-z])"
)
# Names of an impedance or admittance from one port to another, such as Z21, Y(1,2) or Zt.
_BETWEEN_PORTS = re.compile(
    r"(?i)trans|mutual|(?<![a-z])[zy](?:t(?![a-z])|[a-z]{0,2}[\W_]*(?!(\d+)[\W_]*\1(?!\d))\d[\W_]*\d)"
)
# A real part gives the magnitude through 1/cos(phase). Within 3° of ±90°, rounding the phase to
# 0.01° already changes that by 0.2%.
_LEAST_COSINE = 0.05
_CURE = (
    "Name the columns, with '-' for those to be left out, as in columns='Hz,-,dB,deg' or "
    "columns='Hz,real,imag'."
)


class _Rank(IntEnum):
    """Kinds of magnitude, from the most to the least likely to be the response."""

    DECIBELS = 0
    GAIN = 1
    NAMED = 2
    UNIT_ALONE = 3
    SIGNAL = 4  # volts or amperes, which may be the stimulus


class Trace(NamedTuple):
    """One response, and the columns that it came from."""

    name: str
    values: ComplexArray
    columns: tuple[Column, ...]

    @property
    def polar(self) -> bool:
        """Whether it came from a magnitude and a phase."""
        return self.columns[0].heading.role == "magnitude"


def find_traces(columns: list[Column], scales: Scales) -> list[Trace]:
    """Every distinct response in the columns, in their order."""
    by_role: dict[str, list[Column]] = defaultdict(list)
    for column in columns:
        by_role[column.heading.role].append(column)
    traces = [_complex(column) for column in by_role[""]]
    traces += _rectangular(by_role["real"], by_role["imaginary"])
    magnitudes = by_role["magnitude"]
    phases = _without_parameters(by_role["phase"], magnitudes, has_response=bool(traces))
    _divide_by_input(magnitudes, phases)
    if not traces and len(by_role["real"]) == len(phases) == 1 and not magnitudes:
        return [_from_real_part(by_role["real"][0], phases[0], scales)]
    traces += _polar(magnitudes, phases, traces[:_MOST_COMPARED], scales)
    if not traces:
        raise FileError(
            f"no response can be made of {listed(columns)}: it takes a magnitude with a phase, or "
            f"a real with an imaginary part. {_CURE}"
        )
    # Of an impedance and its admittance the impedance stays, wherever the columns stand.
    traces.sort(key=lambda trace: _subject(trace.name) in _ADMITTANCE)
    position = {id(column): k for k, column in enumerate(columns)}
    return sorted(_distinct(traces), key=lambda trace: position.get(id(trace.columns[0]), 0))


def one_port(traces: list[Trace]) -> NetworkParameters | None:
    """The network, if the only trace is in ohms or siemens and is not named as a transfer."""
    headings = [column.heading for column in traces[0].columns]
    if len(traces) > 1 or any(h.probe or _BETWEEN_PORTS.search(h.text) for h in headings):
        return None
    units = {heading.unit.kind for heading in headings if heading.unit} - {""}
    if units not in ({"ohm"}, {"siemens"}):
        return None
    return NetworkParameters("Z" if "ohm" in units else "Y")


def _without_parameters(
    phases: list[Column], magnitudes: list[Column], *, has_response: bool
) -> list[Column]:
    """The phases, without constant angles that lack a magnitude: those are design variables."""
    if not has_response and all(map(_is_constant, phases)):
        return phases
    counts = Counter(map(_key, magnitudes))
    counts.subtract(map(_key, phases))
    return [phase for phase in phases if counts[_key(phase)] >= 0 or not _is_constant(phase)]


def _is_constant(column: Column) -> bool:
    return len(column.values) > 2 and len(np.unique(column.values[np.isfinite(column.values)])) == 1


def _divide_by_input(magnitudes: list[Column], phases: list[Column]) -> None:
    """Replace the two amplitudes beside a single phase, as read off a scope, by their ratio."""
    units = [column.heading.unit for column in magnitudes]
    if len(phases) != 1 or len(units) != 2 or not all(u and u.kind == "signal" for u in units):
        return
    for above, below in magnitudes, magnitudes[::-1]:
        if _OUTPUT.search(above.heading.trace) and _INPUT.search(below.heading.trace):
            name = f"{above.heading.trace}/{below.heading.trace}"
            heading = Heading(name, "magnitude", LINEAR, name, named=True)
            ratio = np.where(np.isinf(below.values), np.nan, _part(above) / _part(below))
            magnitudes[:] = [Column(heading, ratio * _to_like(above, below))]
            return
    raise FileError(
        f"the response could be either of {listed(magnitudes)}, or their ratio. Name the columns, "
        "as in columns='Hz,Vin (V),Vout (V),deg' for the ratio, or with '-' for one to be left out."
    )


def _to_like(above: Column, below: Column) -> float:
    """The factor on the ratio of two amplitudes, of which one may be Vpp and the other Vrms."""
    first, second = (
        peak_factor(str(column)) or (column.heading.unit or LINEAR).to_peak
        for column in (above, below)
    )
    if first and second:
        return first / second
    if first or second:
        warn(
            f"Only one of {listed([above, below])} says whether it is a peak, peak-to-peak or rms "
            "value, and both were taken to be alike. Say it in both headings, or with columns=."
        )
    return 1.0


def _complex(column: Column) -> Trace:
    heading = column.heading
    # The whole of V(out)/V(in) or -I(R1) is the trace's name.
    if heading.probe or heading.unit is None:
        return Trace(heading.text, column.values, (column,))
    return Trace(heading.trace, column.values * heading.unit.scale, (column,))


def _rectangular(reals: list[Column], imaginaries: list[Column]) -> list[Trace]:
    waiting = _by_trace(reals)
    pairs, unmatched = [], []
    for imaginary in imaginaries:
        if same := waiting[_key(imaginary)]:
            pairs.append((same.pop(0), imaginary))
        else:
            unmatched.append(imaginary)
    left = [real for same in waiting.values() for real in same]
    if len(left) == len(unmatched) == 1 and _could_pair(left[0], unmatched[0], alone=not pairs):
        pairs.append((left[0], unmatched.pop()))
    if left and unmatched:
        raise _unpaired(unmatched[0], left)
    for real, imaginary in pairs:
        _check_units(real, imaginary)
        if _are_reciprocal(real, imaginary):
            raise _unpaired(imaginary, [real])
        if not imaginary.values.any() and np.ptp(real.values) > 0:
            warn(
                f"{quoted(imaginary)} is zero throughout. If {quoted(real)} is a trace as it was "
                "displayed, in dB or degrees, it is no response: name the columns with columns=."
            )
    return [Trace(_name(*pair), _part(pair[0]) + 1j * _part(pair[1]), pair) for pair in pairs]


def _check_units(real: Column, imaginary: Column) -> None:
    """Refuse two parts whose units differ in a way that is not converted."""
    headings = real.heading, imaginary.heading
    # In Z'(a) and Z''(b) the brackets hold names, so only a bracket after a space counts.
    unconverted = {
        h.physical_unit or h.unknown_unit * bool(re.search(r" [(\[][^(\[]*$", h.text))
        for h in headings
    }
    units = [h.unit for h in headings if h.unit]
    one_prefix = len(units) == 1 and units[0].scale != 1
    amplitudes = {unit.to_peak for unit in units} - {None}
    if len(unconverted - {""}) > 1 or one_prefix or len(amplitudes) > 1:
        raise FileError(
            f"{listed([real, imaginary])} may not be in the same unit. Convert one, or give both "
            "their units with columns=."
        )


def _part(column: Column) -> RealArray:
    unit = column.heading.unit
    return column.heading.sign * column.values * (unit.scale if unit else 1)


def _polar(
    magnitudes: list[Column], phases: list[Column], known: list[Trace], scales: Scales
) -> list[Trace]:
    """A trace for each phase. A magnitude with no phase is a stimulus or a reference channel."""
    own, phases_of = _by_trace(magnitudes), _by_trace(phases)
    spare = [column for key in own if key not in phases_of for column in own[key]]
    traces = []
    for key, group in phases_of.items():
        group = _distinct_phases(group)
        # What merely repeats a real and an imaginary part need not be understood.
        repeats = all(any(_is_phase_of(phase, t.values) for t in known) for phase in group)
        others = [column for column in spare if _could_pair(column, group[0], len(phases) == 1)]
        if repeats and not any(_rank(column) <= _Rank.GAIN for column in own.get(key, []) + others):
            others = []
        # A bare "Phase" may as well go with "CH2 Gain" as with a bare "Amplitude".
        candidates = own[key] if key and own.get(key) else own.get(key, []) + others
        try:
            pairs = _paired(candidates, group, magnitudes, scales)
            traces += [_from_polar(*pair, scales) for pair in pairs]
        except FileError:
            if not repeats:
                raise
    return traces


def _from_polar(magnitude: Column, phase: Column, scales: Scales) -> Trace:
    unit = magnitude.heading.unit
    if unit and unit.kind == "signal" and _is_constant(magnitude):
        raise FileError(f"{quoted(magnitude)} is constant, as a stimulus is. {_CURE}")
    _check_magnitude(magnitude, phase)
    size = scales.magnitude(magnitude, phase)
    angle = scales.phase(phase, magnitude, size)
    if _is_constant(phase) and not _is_power_law(scales.omega, size):
        warn(
            f"{quoted(phase)} is constant, which the shape of {quoted(magnitude)} rules out for a "
            "causal system. If it is a setting, the file lacks the response's phase."
        )
    values = size * np.exp((-1j if _are_reciprocal(magnitude, phase) else 1j) * angle)
    return Trace(_name(magnitude, phase), values, (magnitude, phase))


def _from_real_part(real: Column, phase: Column, scales: Scales) -> Trace:
    """The response that has this real part and this phase, as an ESR with an angle does."""
    may_be_magnitude = re.match(r"(?i)[a-z](?![a-z'′’])", str(real))  # R beside θ
    if may_be_magnitude or not _could_pair(real, phase, True) or _are_reciprocal(real, phase):
        raise FileError(f"{quoted(phase)} has no magnitude to go with it. {_CURE}")
    angle = scales.phase(phase, real, np.full(len(real.values), np.nan))
    size = _part(real) / np.cos(angle)
    if np.any(size < 0) or np.any(np.abs(np.cos(angle)) < _LEAST_COSINE):
        raise FileError(
            f"{quoted(real)} is a real part, and with {quoted(phase)} near or past 90 degrees it "
            "does not give the magnitude. Export the magnitude or the imaginary part too."
        )
    return Trace(_name(real, phase), size * np.exp(1j * angle), (real, phase))


def _check_magnitude(magnitude: Column, phase: Column) -> None:
    """Refuse, or warn of, a column that may not be the magnitude that goes with this phase."""
    heading, kind = magnitude.heading, (magnitude.heading.unit or LINEAR).kind
    if kind in ("ohm", "siemens") and _CIRCUIT_PART.search(heading.trace):
        raise FileError(
            f"{quoted(magnitude)} is one element of an equivalent circuit, not the magnitude that "
            f"goes with {quoted(phase)}. Export |Z| with its phase, or R and X."
        )
    if not heading.trace or _key(magnitude) == _key(phase):
        return
    # A unit alone does not make a column a magnitude: a strain is in %, and a bias in volts.
    by_unit_alone = not heading.named and kind != "signal"
    unknown = by_unit_alone and not any(q.search(heading.trace) for q in _QUANTITIES.values())
    is_ratio = _rank(magnitude) <= _Rank.GAIN or "/" in heading.trace
    unknown = unknown or (kind == "signal" and not heading.named and _key(magnitude) in ("x", "y"))
    if unknown or (not is_ratio and _STIMULUS.search(heading.trace)):
        warn(
            f"{quoted(magnitude)} was taken as the magnitude that goes with {quoted(phase)}, "
            f"though its heading does not say so. {_CURE}"
        )


def _is_power_law(omega: RealArray, size: RealArray) -> bool:
    """Whether the gain is straight on a Bode plot, within 1 dB, as a constant phase needs."""
    usable = np.isfinite(np.log(omega) * np.log(size))
    x, y = np.log10(omega[usable]), 20 * np.log10(size[usable])
    if len(np.unique(x)) < 3:
        return True
    line = np.column_stack([x, np.ones(len(x))])
    return bool(np.std(y - line @ np.linalg.lstsq(line, y)[0]) < 1)


def _quantity(column: Column) -> str:
    """Which of `_QUANTITIES` a column measures, by its unit or its heading, or ""."""
    kind = (column.heading.unit or LINEAR).kind
    if kind in ("ohm", "siemens"):
        return "impedance" if kind == "ohm" else "admittance"
    texts = column.heading.trace, column.heading.text
    return next((name for text in texts for name, q in _QUANTITIES.items() if q.search(text)), "")


def _are_reciprocal(first: Column, second: Column) -> bool:
    """Whether one column is of an impedance and the other of its admittance.

    Columns of any other two quantities are refused, and two different names get a warning.
    """
    if _key(first) == _key(second):
        return False
    quantities = {_quantity(first), _quantity(second)}
    # Y and Z alone may be the axes of a structure.
    electrical = re.search("(?i)imped|admit", f"{first} {second}") or (
        (first.heading.unit or LINEAR).kind in ("ohm", "siemens")
    )
    if quantities == {"impedance", "admittance"} and electrical:
        return True
    names = [_subject(_GENERIC.sub("", column.heading.trace)) for column in (first, second)]
    # In "Z gain" or "Gain (dB)" the word gain only says that the column is a magnitude.
    if _quantity(first) == "gain" and not re.search(r"(?i)gain\W+[a-z]{4}", str(first)):
        quantities = {_quantity(second), ""}
    if len(quantities - {""}) == 2:
        raise _unpaired(second, [first])
    one_quantity = len(quantities) == 1 and "" not in quantities
    if not one_quantity and names[0] not in names[1] and names[1] not in names[0]:
        warn(
            f"{listed([first, second])} were taken as one response, though their names differ. "
            f"{_CURE}"
        )
    return False


def _distinct_phases(group: list[Column]) -> list[Column]:
    """The phases, without copies of the first that are unwrapped or in another unit."""
    first, *others = group
    if first.heading.unit is None:
        return group
    turns = np.exp(1j * _part(first))
    return [first] + [
        other
        for other in others
        if other.heading.text == first.heading.text or not _is_phase_of(other, turns)
    ]


def _paired(
    candidates: list[Column], phases: list[Column], magnitudes: list[Column], scales: Scales
) -> list[tuple[Column, Column]]:
    """Each phase with the candidate that is most likely its magnitude."""
    best = min(map(_rank, candidates), default=0)
    candidates = [column for column in candidates if _rank(column) == best]
    if len(candidates) == len(phases):
        return list(zip(candidates, phases, strict=True))
    if not magnitudes:
        raise FileError(f"{quoted(phases[0])} has no magnitude to go with it. {_CURE}")
    if candidates and len(phases) == 1:
        first, *others = (scales.magnitude(column, phases[0]) for column in candidates)
        if all(_close(other, first, _ROUNDED) for other in others):
            return [(candidates[0], phases[0])]
    raise _unpaired(phases[0], candidates or magnitudes)


def _rank(column: Column) -> _Rank:
    unit = column.heading.unit
    if unit is not None and unit.kind in ("dB", "signal"):
        return _Rank.DECIBELS if unit.kind == "dB" else _Rank.SIGNAL
    if re.search(r"(?i)gain|ratio", column.heading.text):
        return _Rank.GAIN
    return _Rank.NAMED if column.heading.named else _Rank.UNIT_ALONE


def _unpaired(column: Column, candidates: list[Column]) -> FileError:
    return FileError(
        f"it is not clear which column goes with {quoted(column)}: {listed(candidates)}. {_CURE}"
    )


def _key(column: Column) -> str:
    return re.sub(r"[\s_:]+", "", column.heading.trace).casefold()


def _by_trace(columns: list[Column]) -> dict[str, list[Column]]:
    groups = defaultdict(list)
    for column in columns:
        groups[_key(column)].append(column)
    return groups


def _subject(name: str) -> str:
    """The name without "Trace 1": an analyser's traces are views of one measurement."""
    return re.sub(r"(?:trace|trc|tr)[\s_]*\d+|[\W_]", "", name.casefold())


def _could_pair(first: Column, second: Column, alone: bool) -> bool:
    """Whether columns with different names may be parts of one trace. S11 and S21 may not."""
    names = [_subject(column.heading.trace) for column in (first, second)]
    numbered = all(re.search(r"\d", name) for name in names)
    return names[0] == names[1] or (alone and not numbered)


def _name(first: Column, second: Column) -> str:
    return first.heading.trace or second.heading.trace


def _is_phase_of(column: Column, values: ComplexArray) -> bool:
    unit, turns = column.heading.unit, np.exp(1j * np.angle(values))
    phase = column.heading.sign * column.values
    scales = [unit.scale] if unit else [1, np.pi / 180]
    return any(_close(np.exp(1j * scale * phase), turns, _ROUNDED) for scale in scales)


def _close(first: ComplexArray, second: ComplexArray, tolerance: float) -> bool:
    """Whether the two agree, within a relative `tolerance`, at most samples."""
    both = np.isfinite(first) & np.isfinite(second)
    first, second = first[both], second[both]
    bound = tolerance * (np.abs(second) + _ROUNDING_FLOOR * np.abs(second).max(initial=0))
    return bool(both.any() and np.mean(np.abs(first - second) <= bound) >= _AGREEING_SHARE)


def _distinct(traces: list[Trace]) -> list[Trace]:
    """The traces without repeats. Equal ones with different names, as S21 and S12, both stay."""
    kept: list[Trace] = []
    for trace in traces:
        if not any(_repeats(trace, earlier) for earlier in kept[:_MOST_COMPARED]):
            kept.append(trace)
    return kept


def _repeats(trace: Trace, earlier: Trace) -> bool:
    """Whether `trace` is `earlier` again: in the same form, in another, or as its reciprocal."""
    subjects = {_subject(trace.name), _subject(earlier.name)}
    if subjects in ({"z", "y"}, {"impedance", "admittance"}):
        return _close(1 / trace.values, earlier.values, _ROUNDED)
    if trace.polar == earlier.polar:
        return len(subjects) == 1 and _close(trace.values, earlier.values, _REPEATED)
    if len(subjects) > 1 and all(re.search(r"\d", subject) for subject in subjects):
        return False
    same = _close(trace.values, earlier.values, _ROUNDED)
    if not same and trace.name.casefold() == earlier.name.casefold():
        raise FileError(
            f"{listed(trace.columns)} disagree with {listed(earlier.columns)}, though they have "
            f"one name. {_CURE}"
        )
    return same
