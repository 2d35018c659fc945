"""The columns and variables that give a response's noise or coherence.

A file is of use without them. So one whose meaning is in doubt is left out with a warning, and
never stops the reading.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from mor_fit.common.arrays import Array, RealArray
from mor_fit.exceptions import warn
from mor_fit.files.errors import quoted
from mor_fit.files.quantities import normalised, parse_unit
from mor_fit.sources.samples import is_coherence, is_noise

Kind: TypeAlias = Literal["noise", "coherence"]

_WORDS: dict[Kind, str] = {
    "coherence": r"(?:(?:mag(?:nitude)?[ _-]?squared|ordinary|multiple)[ _])?"
    r"(?:coh[eé]rence|coherencia|coerenza|koh(?:ä|ae)renz|coh|mscohere|msc|cxy)(?:[ _]function)?"
    r"|(?:gamma|(?-i:γ))[ _]?(?:\^ ?2|\*\*2|2|sq(?:uared)?)",
    "noise": r"(?:rms[ _])?noise(?:[ _](?:std|rms|level))?|standard[ _]deviation"
    r"|std?\.?[ _]?dev\.?|std",
}
_PATTERNS = {kind: re.compile(rf"(?i)(?<![^\W_])(?:{w})(?![^\W_])") for kind, w in _WORDS.items()}
# What may be a unit at the end of a heading: in brackets, or after a slash or an underscore.
_ENDING = re.compile(r"(?:\(([^()]*)\)|\[([^\[\]]*)\]|/([^()\[\]]+)|_([^\W_]+)|(%))\s*$")
_NO_UNIT = ("", "-", "1", "rms")


class Label(NamedTuple):
    """What a heading says, as in ``Z std (mOhm)``: the kind, of which response, in what unit."""

    kind: Kind
    subject: str
    unit: str


def parse_label(text: str, responses: Sequence[str] = ()) -> Label | None:
    """The label, if the text has a word for noise or coherence. `responses` are never units."""
    for kind, pattern in _PATTERNS.items():
        rest, count = pattern.subn(" ", normalised(text))
        if not count:
            continue
        rest = rest.rstrip().removesuffix("(-)").removesuffix(" -")  # from a row of units
        ending = _ENDING.search(rest)
        if ending is None or _key(rest) in set(map(_key, responses)) - {""}:
            return Label(kind, _key(rest), "")
        unit = "".join(ending.groups("")).strip()
        return Label(kind, _key(rest[: ending.start()]), "" if unit.lower() in _NO_UNIT else unit)
    return None


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def owner(label: Label, text: str, responses: Sequence[str]) -> int | None:
    """The index of the response that a column describes, or None if that is not clear."""
    keys = [_key(name) for name in responses]
    # Beside a reflection coefficient, "gamma2" is its square or a second one.
    if _key(text).startswith("gamma") and any(re.match("gamma|γ", key) for key in keys):
        return None
    if keys.count(label.subject) == 1 and label.subject:
        return keys.index(label.subject)
    if not label.subject and len(keys) == 1:
        return 0
    # Noise with another subject, such as "Phase noise", is one of a file's many other columns.
    if label.kind == "coherence" or not label.subject:
        leave_out(text, "it does not name one of the responses")
    return None


def coherence_scale(unit: str) -> float | None:
    """The factor that makes a fraction of a coherence in this unit, or None if there is none."""
    known = parse_unit(unit)
    if known and known.measure == "magnitude" and not known.kind:
        return known.scale
    return None if unit else 1.0


def leave_out(text: str, reason: str) -> None:
    warn(
        f"Left out {quoted(text)} as a response's noise or coherence, since {reason}. To use it, "
        "give it as the 'noise' or 'coherence' coordinate of the response."
    )


class Collected:
    """The noise and coherence that a file gives for the entries of a response of this shape."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._found: dict[Kind, list[tuple[str, Array, Array]]] = defaultdict(list)

    def add(
        self,
        kind: Kind,
        text: str,
        values: Array,
        output: int | slice = slice(None),
        input_: int | slice = slice(None),
    ) -> None:
        """Take `values`, which broadcast to (N, p, m), for these entries."""
        known = values[~np.isnan(values)]
        # An instrument that took one average fills the column with zeros, or a coherence of 1.
        if not known.any() or (kind == "coherence" and np.all(known == 1)):
            return
        if kind == "noise" and not is_noise(values):
            leave_out(text, "it has negative or infinite values")
        elif kind == "coherence" and not is_coherence(values):
            leave_out(text, "it does not lie from 0 to 1")
        else:
            entries = np.zeros(self._shape[1:], bool)
            entries[output, input_] = True
            self._found[kind].append((text, entries, values))

    def arrays(self) -> tuple[RealArray | None, RealArray | None]:
        """The noise and the coherence, with NaN for entries that have none."""
        return self._array("noise"), self._array("coherence")

    def _array(self, kind: Kind) -> RealArray | None:
        claims = np.sum([entries for _, entries, _ in self._found[kind]], axis=0)
        array = None
        for text, entries, values in self._found[kind]:
            if claims[entries].max() > 1:
                leave_out(text, f"the file gives that response's {kind} more than once")
                continue
            array = np.full(self._shape, np.nan) if array is None else array
            array[:, entries] = np.broadcast_to(values, self._shape)[:, entries]
        return array
