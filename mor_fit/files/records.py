"""`read_record`: a `Record` from one file, or from a file for each experiment."""

import itertools
from collections.abc import Iterable, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from mor_fit.common.arrays import Array
from mor_fit.exceptions import warn
from mor_fit.files.disk import FilePath, as_path
from mor_fit.files.errors import FileError, naming, quoted
from mor_fit.files.formats import format_of
from mor_fit.files.keywords import Keywords
from mor_fit.files.logs import Column, Log, Request
from mor_fit.sources.records.record import GapError, Record, checked_dt, sampling_period

_SAME_PERIOD = 1e-3  # two clocks, or a clock and its nominal rate, agree to this


def read_record(
    path: FilePath | Sequence[FilePath],
    *,
    inputs: str | int | Sequence[str | int],
    outputs: str | int | Sequence[str | int],
    dt: float | None = None,
    time: str | int | None = None,
    reference: str | int | Sequence[str | int] | None = None,
    period: int | None = None,
    continuous: bool = False,
    select: int | str | None = None,
    decimal: str | None = None,
) -> Record:
    """Read a time record from delimited text, or from an .xlsx, .mat or .npz file.

    Parameters
    ----------
    path : str or path, or a list of them
        The format is told from the content. Each file of a list is a further experiment.
    inputs, outputs : str, int or a list of them
        The columns: their headings, with or without a unit, or their numbers, counted from 1. In a
        .mat or .npz file they are variables, each of which may hold several channels.
    dt : float, optional
        The sampling period in seconds. By default that of the time stamps, or the file's ``Ts`` or
        ``dt``.
    time : str or int, optional
        The column of times, where its heading does not show it. It holds clock readings, dates, or
        numbers in the unit that its heading names, else in seconds.
    reference : str, int or a list of them, optional
        The columns with the external signal of a closed-loop experiment.
    period, continuous
        As for `Record`. By default `period` is the file's variable of that name, if it has one.
    select : int or str, optional
        The sheet, struct or matrix, where several could be meant.
    decimal : {".", ","}, optional
        The decimal mark, where no number proves it.

    Returns
    -------
    Record

    Raises
    ------
    ValueError
        If a column is missing or has a gap, the time stamps are uneven, or the file is damaged,
        too large or a pickle.

    See Also
    --------
    Record, read_response
    """
    groups = [_columns(inputs, "inputs"), _columns(outputs, "outputs")]
    groups += [] if reference is None else [_columns(reference, "reference")]
    if twice := [column for column in groups[0] if column in groups[1]]:
        raise ValueError(f"{quoted(twice[0])} is in both inputs and outputs. Leave it out of one.")
    dt = None if dt is None else checked_dt(dt)
    request = Request(
        list(itertools.chain(*groups)),
        None if time is None else _columns([time], "time")[0],
        dt is None,
        Keywords.checked(select=select, decimal=decimal),
    )
    paths: list[Any] = list(path) if isinstance(path, list | tuple) else [path]
    if not paths:
        raise ValueError("path is an empty list. Give at least one file.")
    logs = [_log(each, request, dt) for each in paths]
    if np.ptp(periods := [log.dt or 0 for log in logs]) > _SAME_PERIOD * periods[0]:
        raise ValueError(
            f"The files have different sampling periods, {', '.join(f'{p:g}' for p in periods)} s. "
            "Resample them to one, or use them apart."
        )
    edges = np.cumsum([0, *map(len, groups)])
    parts = [slice(*pair) for pair in itertools.pairwise(edges)]
    with naming(as_path(paths[0])) as file:
        u, y, *external = ([e for log in logs for e in _experiments(log, part)] for part in parts)
        return Record(
            u,
            y,
            periods[0],
            period=logs[0].period if period is None else period,
            reference=next(iter(external), None),
            continuous=continuous,
            inputs=_labels(logs[0], parts[0]),
            outputs=_labels(logs[0], parts[1]),
            name=file.stem,
        )


def _columns(given: Any, argument: str) -> list[Column]:
    columns = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not columns or any(
        isinstance(c, bool) or not isinstance(c, str | Integral) for c in columns
    ):
        raise TypeError(
            f"{argument} takes a column's heading or its number, counted from 1, not {given!r}."
        )
    return [str(column) if isinstance(column, str) else int(column) for column in columns]


def _log(path: FilePath, request: Request, dt: float | None) -> Log:
    """The file's signals, with the sampling period settled."""
    with naming(as_path(path)) as file:
        kind = format_of(file)
        if kind.read_log is None:
            raise FileError(f"it is {kind.name}. A record is read from a table, .mat or .npz file.")
        log = kind.read_log(file, request)
        return log._replace(dt=_period(log, dt, file))


def _period(log: Log, given: float | None, file: Path) -> float:
    own = log.dt
    if log.times is not None:
        try:
            own = sampling_period(log.times, "its time")
        except ValueError as error:
            if not (given or own) or log.times[-1] < 0:
                raise
            if isinstance(error, GapError):
                warn(f"{file.name} is read as evenly sampled, but {error}")
            own = own or float(log.times[-1] / max(1, len(log.times) - 1))
            # Stamps too coarse to show each step still show the duration roughly.
            own = given if given and 0.9 < own / given < 1.1 else own
    if given is None:
        if not own:
            raise FileError(
                "it has no column of times that could be recognised. Give the sampling period as "
                "dt=, or name that column with time=."
            )
        return own
    if own and abs(own - given) > _SAME_PERIOD * given:
        warn(f"dt={given:g} replaces the period of {file.name}, {own:.6g} s; nothing is resampled.")
    return given


def _experiments(log: Log, part: slice) -> list[Array]:
    signals = log.signals[part]
    if len({signal.shape[::2] for signal in signals}) > 1:
        sizes = zip(log.names[part], signals, strict=True)
        raise FileError(
            "its signals have unequal lengths: "
            + ", ".join(f"{quoted(name)} has {signal[:, 0].size}" for name, signal in sizes)
            + ". Cut them to the times that they share."
        )
    return list(np.concatenate(signals, axis=1))


def _labels(log: Log, part: slice) -> list[str]:
    """A variable with several channels gives each its index."""
    return [
        name if signal.shape[1] == 1 else f"{name}[{k}]"
        for name, signal in zip(log.names[part], log.signals[part], strict=True)
        for k in range(signal.shape[1])
    ]
