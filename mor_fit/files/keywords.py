"""The keywords with which a caller settles what a file leaves open."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from mor_fit.files.errors import MOST_LISTED, FileError, quoted
from mor_fit.files.quantities import Measure, Unit, given_units

KEYWORD_NAMES = ("units", "columns", "decimal", "select")


@dataclass(frozen=True)
class Keywords:
    """The keywords of `read_response`, checked."""

    units: dict[Measure, Unit] = field(default_factory=dict)
    columns: tuple[str, ...] | None = None
    select: int | str | None = None
    decimal: str | None = None
    customary: dict[Measure, Unit] = field(default_factory=dict)  # the units of the file's format

    @classmethod
    def checked(
        cls, units: Any = None, columns: Any = None, select: Any = None, decimal: Any = None
    ) -> "Keywords":
        """The keywords as a caller gives them."""
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
        if isinstance(select, bool) or not isinstance(select, Integral | str | None):
            raise TypeError(f"select must be a number, counted from 1, or a name, not {select!r}.")
        if isinstance(columns, str):
            columns = columns.split(",")
        if columns is not None and not isinstance(columns, Iterable):
            raise TypeError(f"columns must be headings such as 'Hz,dB,deg', not {columns!r}.")
        if columns is not None:
            columns = tuple("" if name is None else str(name).strip() for name in columns)
        select = int(select) if isinstance(select, Integral) else select
        return cls(given_units(units), columns, select, decimal)

    def refuse(self, names: Iterable[str], file_kind: str) -> None:
        """Raise if any of these keywords is given, so that none is ignored in silence."""
        for name in names:
            if getattr(self, name) not in (None, {}):
                raise FileError(f"{name} does not apply to {file_kind}. Leave it out.")

    def choose(self, titles: Sequence[str], noun: str) -> int:
        """The index of the only title, or of the one that `select` gives by number or name."""
        select = self.select
        if select is None and len(titles) == 1:
            return 0
        matches = [] if select is None else _matches(titles, select)
        if len(matches) == 1:
            return matches[0]
        menu = ", ".join(f"{k}: {quoted(title)}" for k, title in enumerate(titles[:MOST_LISTED], 1))
        more = ", ..." * (len(titles) > MOST_LISTED)
        cause = "it holds" if select is None else f"select={select!r} is not one of its"
        raise FileError(
            f"{cause} {len(titles)} {noun}{'s' * (len(titles) > 1)} ({menu}{more}). Choose one by "
            "number or by name, as in select=1."
        )


def _matches(titles: Sequence[str], select: int | str) -> list[int]:
    if isinstance(select, int):
        return [select - 1] if 1 <= select <= len(titles) else []
    exact = [k for k, title in enumerate(titles) if title == select]
    return exact or [k for k, title in enumerate(titles) if select.lower() in title.lower()]
