"""Markdown for the terminal and the docs, printed a row at a time as the figures arrive."""

import argparse
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

_LEAST_WIDTH = 9


class Table:
    """A table whose first column is text. A float is written as 1.234e-05, None as a dash."""

    def __init__(self, *headers: str, first_width: int = _LEAST_WIDTH) -> None:
        self._widths = [max(len(header), _LEAST_WIDTH) for header in headers]
        self._widths[0] = max(self._widths[0], first_width)
        print()
        self.add(*headers)
        self.add("-" * self._widths[0], *("-" * (width - 1) + ":" for width in self._widths[1:]))

    def add(self, *cells: object) -> None:
        """Print one row."""
        first, *others = (_text(cell) for cell in cells)
        padded = [text.rjust(width) for text, width in zip(others, self._widths[1:], strict=True)]
        print("|", " | ".join([first.ljust(self._widths[0]), *padded]), "|", flush=True)


class Claim(NamedTuple):
    """A measured figure, and the bound that it is meant to keep."""

    subject: str
    measured: float
    bound: float
    at_least: bool = False

    @property
    def met(self) -> bool:
        return bool(self.measured >= self.bound if self.at_least else self.measured <= self.bound)


def print_claims(claims: Sequence[Claim]) -> None:
    """Print each figure beside its target."""
    if not claims:
        return
    width = max(len(claim.subject) for claim in claims)
    table = Table("figure", "measured", "target".rjust(14), "met", first_width=width)
    for claim in claims:
        target = f"at {'least' if claim.at_least else 'most'} {claim.bound:g}"
        table.add(claim.subject, f"{claim.measured:.4g}", target, "yes" if claim.met else "NO")


def ratio(value: float) -> str:
    """A ratio as a cell."""
    return f"{value:.3f}"


def geometric_mean(values: Iterable[float]) -> float:
    """The mean that suits ratios."""
    return float(np.exp(np.mean(np.log(list(values)))))


def chosen(names: Sequence[str], known: Collection[str], kind: str) -> list[str]:
    """The names given on the command line, or all that are known if none was."""
    for name in names:
        if name not in known:
            raise ValueError(f"{name!r} is not a {kind}. Choose from {', '.join(known)}.")
    return list(names or known)


def picture_path(text: str) -> Path:
    """An argparse type that refuses, before the work, a path where no plot could be saved."""
    from matplotlib.backend_bases import FigureCanvasBase

    path = Path(text)
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"the folder {path.parent} does not exist")
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise argparse.ArgumentTypeError(f"{text} must end in .png, .svg, .pdf or the like")
    return path


def _text(cell: object) -> str:
    if cell is None:
        return "-"
    if isinstance(cell, bool | np.bool_):
        return "yes" if cell else "no"
    return f"{cell:.3e}" if isinstance(cell, float) else str(cell)
