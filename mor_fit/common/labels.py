"""Names from files and users, made fit for python-control, for plots and for consoles."""

import re
from collections.abc import Iterable
from typing import TextIO

# python-control reads a dot as "system.signal", a leading minus as a gain of −1, and a trailing
# "[a:b]" as a range of signals. Control characters and lone surrogates cannot be saved.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]+")
_RANGE = re.compile(r"\[(\d*):(\d*)\]$")


def valid_name(name: object) -> str | None:
    """`name` as python-control accepts it for a system or a signal, or None if it is blank."""
    if name is None:
        return None
    text = name.decode(errors="replace") if isinstance(name, bytes) else str(name)
    text = _UNPRINTABLE.sub(" ", text).strip().replace(".", "_")
    text = _RANGE.sub(r"[\1_\2]", text)
    return ("_" + text[1:] if text.startswith("-") else text) or None


def reduced_name(name: str) -> str:
    """The name for a model of the source `name`, which python-control's plots draw as text.

    They join the systems' names into one title, where Matplotlib reads whatever lies between two
    dollar signs as a formula. So the suffix has none, unlike python-control's own, and those of
    `name` are escaped.
    """
    return re.sub(r"(?<!\\)\$", r"\\$", name) + "_reduced"


def default_labels(count: int, prefix: str) -> list[str]:
    """python-control's own labels: ``u[0]``, ``u[1]`` and so on."""
    return [f"{prefix}[{index}]" for index in range(count)]


def valid_labels(names: Iterable[object], prefix: str) -> list[str]:
    """One valid, distinct label for each name.

    A blank name becomes ``prefix[index]``, and a repeated one gains ``_2``, ``_3`` and so on.
    """
    wanted = [valid_name(name) or f"{prefix}[{index}]" for index, name in enumerate(names)]
    taken = set(wanted)
    last_suffix: dict[str, int] = {}
    labels = []
    for name in wanted:
        label = name
        if name in last_suffix:
            while label in taken:
                last_suffix[name] += 1
                label = f"{name}_{last_suffix[name]}"
            taken.add(label)
        last_suffix.setdefault(name, 1)
        labels.append(label)
    return labels


def encodable(text: str, stream: TextIO | None) -> str:
    """`text` with an escape such as ``\\u03a9`` for each letter that `stream` cannot encode."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
