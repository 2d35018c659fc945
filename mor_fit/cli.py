"""The ``mor-fit`` command: from a file to a saved model and a plot."""

import io
import json
import math
import os
import re
import signal
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO

import xarray as xr

from mor_fit import summary
from mor_fit.cli_flags import build_parser
from mor_fit.common.labels import encodable
from mor_fit.comparison import compare
from mor_fit.files import (
    as_path,
    check_destination,
    check_savable,
    check_save_path,
    companions,
    listed,
    read_record,
    read_source,
    replacing,
)
from mor_fit.reduction import reduce, reduce_orders
from mor_fit.result import Reduction
from mor_fit.sources.descriptor import Descriptor
from mor_fit.sources.records.record import Record
from mor_fit.validation import time_dataset

_READER_FLAGS = ("units", "columns", "select", "decimal")
_RECORD_FLAGS = ("inputs", "outputs", "time", "reference", "period", "continuous")
_FIT_FLAGS = ("tol", "refine", "norm", "stable", "match_dc", "feedthrough", "delay", "passive")
_SAMPLING_FLAGS = ("band", "omega", "rng", "progress")
_NAMED_WEIGHTS = (None, *summary.NAMED_WEIGHTS)
_DOTS_PER_INCH = 150


class _WriteError(Exception):
    """A result could not be written. The message says where and why."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The status is 0, or 1 for bad input, 2 for bad flags, 130 if interrupted."""
    try:
        flags = build_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with _warnings_on_stderr() as said:
            _check_destinations(flags)
            figures, text = _run(flags)
        record = _finite({"file": flags.file, **figures, "warnings": said})
        with _writing("standard output"):
            _write(json.dumps(record, indent=2) if flags.json else text, sys.stdout)
    except KeyboardInterrupt:
        _write("mor-fit: interrupted", sys.stderr)
        return 130
    except BrokenPipeError:  # as after `| head`: the files are written, and no one is listening
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        _write(f"mor-fit: error: {_explained(error)}", sys.stderr)
        return 1
    return 0


def _run(flags: Namespace) -> tuple[dict[str, Any], str]:
    """Do the work, and return its figures and its text."""
    if flags.command == "compare":
        return _compare(flags)
    return _reduce_orders(flags) if flags.orders else _reduce(flags)


def _reduce(flags: Namespace) -> tuple[dict[str, Any], str]:
    source = _savable_source(flags)
    with _fit_options(flags) as options:
        result = reduce(source, flags.order, method=flags.method, **options)
    outputs = _simulated(source, {"reduced": result})
    _write_files(flags, [result], lambda: result.response, outputs)
    figures = _figures(result) | _fit(outputs, "reduced")
    text = summary.as_text(figures, hertz=flags.hz)
    return figures, f"{text}\n{summary.poles_as_text(figures['poles'], hertz=flags.hz)}".strip()


def _reduce_orders(flags: Namespace) -> tuple[dict[str, Any], str]:
    source = _savable_source(flags)
    with _fit_options(flags) as options:
        results = reduce_orders(source, flags.orders, method=flags.method, **options)
    named = {f"order {order}": result for order, result in results.items()}
    outputs = _simulated(source, named)
    _write_files(
        flags,
        list(results.values()),
        lambda: compare(source, named, flags.omega, band=flags.band),
        outputs,
    )
    rows = [_figures(result) | _fit(outputs, name) for name, result in named.items()]
    return {"orders": rows}, repr(results) + _fits_as_text(outputs)


def _simulated(source: Any, results: dict[str, Reduction]) -> xr.Dataset | None:
    """The models' outputs, if the source is a time record."""
    if not isinstance(source, Record):
        return None
    return time_dataset(source, results).assign_coords(model=list(results))


def _fit(outputs: xr.Dataset | None, name: str) -> dict[str, Any]:
    return {} if outputs is None else {"fit": outputs["fit"].sel(model=name).values.tolist()}


def _fits_as_text(outputs: xr.Dataset | None) -> str:
    if outputs is None:
        return ""
    rows = zip(outputs["model"].values, outputs["fit"].values, strict=True)
    return "".join(f"\nfit of {name}: {summary.percentages(fit)}" for name, fit in rows)


def _figures(result: Reduction) -> dict[str, Any]:
    return _summary(result) | {"poles": summary.dominant_poles(result.system)}


def _summary(result: Reduction) -> dict[str, Any]:
    figures = result._summary()
    return figures | {"hints": [_as_flags(hint) for hint in figures["hints"]]}


def _write_files(
    flags: Namespace,
    results: list[Reduction],
    response: Callable[[], xr.Dataset],
    outputs: xr.Dataset | None,
) -> None:
    with ExitStack() as pending:  # a plot takes its place only once the models are saved too
        for name, content in (flags.plot, response), (flags.time_plot, lambda: outputs):
            if name:
                pending.enter_context(_writing(name))
                path = pending.enter_context(replacing(as_path(name)))
                _plot(content(), flags, path, Path(name).suffix)
        for name, result in zip(_output_names(flags), results, strict=False):
            with _writing(name):
                result.save(name)


def _output_names(flags: Namespace) -> list[str]:
    """Where the models go: nowhere, to --output, or beside it with each order in the name."""
    if getattr(flags, "output", None) is None:
        return []
    stem, suffix = os.path.splitext(flags.output)
    return [f"{stem}_{order}{suffix}" for order in sorted(set(flags.orders or ()))] or [
        flags.output
    ]


def _compare(flags: Namespace) -> tuple[dict[str, Any], str]:
    source = _source(flags)
    results: dict[str, Reduction] = {}
    rows: list[dict[str, Any]] = []
    with _fit_options(flags) as options:
        for method in dict.fromkeys(flags.methods):
            started = time.perf_counter()
            try:
                with _warnings_named(method):
                    results[method] = reduce(source, flags.order, method=method, **options)
            except ValueError as error:  # the samples may support another method at this order
                rows.append({"method": method, "failure": _explained(error)})
            else:
                timing = {"method": method, "seconds": time.perf_counter() - started}
                rows.append(_summary(results[method]) | timing)
    if not results:
        raise ValueError(rows[0]["failure"])
    outputs = _simulated(source, results)
    _write_files(flags, [], lambda: compare(source, results, flags.omega, band=flags.band), outputs)
    rows = [row if "failure" in row else row | _fit(outputs, row["method"]) for row in rows]
    return {"methods": rows}, summary.methods_as_text(rows) + _fits_as_text(outputs)


def _check_destinations(flags: Namespace) -> None:
    """Refuse, before any work, to write where that would fail or destroy an input."""
    weight = None if flags.weight in _NAMED_WEIGHTS else flags.weight
    named = [as_path(name) for name in (flags.file, flags.loop, weight) if name is not None]
    inputs = [file for path in named for file in (path, *companions(path))]
    plots = [("plot", flags.plot), ("time-plot", flags.time_plot)]
    plots = [(flag, name) for flag, name in plots if name is not None]
    if len({as_path(name).resolve() for _, name in plots}) < len(plots):
        raise ValueError("--plot and --time-plot name the same file. Choose another name for one.")
    for flag, name in [("output", name) for name in _output_names(flags)] + plots:
        path = as_path(name)
        if path.exists() and any(file.exists() and path.samefile(file) for file in inputs):
            raise ValueError(f"--{flag} {name} would overwrite an input. Choose another name.")
        if flag == "output":
            check_save_path(path)
        else:
            _check_plot_path(path, flag)


def _check_plot_path(path: Path, flag: str) -> None:
    from matplotlib import rcParams
    from matplotlib.backend_bases import FigureCanvasBase
    from matplotlib.figure import Figure

    kind = path.suffix.lower()[1:]
    if kind not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--{flag} must end in .png, .svg, .pdf or the like, not {path.name!r}.")
    check_destination(path)
    # A format, or the user's matplotlibrc, can need other programs. Only a trial shows it.
    trial = Figure(figsize=(1, 1))
    trial.suptitle("trial")
    try:
        trial.savefig(io.BytesIO(), format=kind)
    except Exception as error:
        if kind == "pgf":
            cause = f"a .pgf plot needs a working TeX with {rcParams['pgf.texsystem']} on the PATH"
            cure = "Install TeX Live or MiKTeX, or write a .pdf."
        elif rcParams["text.usetex"]:
            cause = "text.usetex in your matplotlibrc needs a working TeX with latex on the PATH"
            cure = "Install TeX Live or MiKTeX, or turn it off."
        else:
            cause = f"Matplotlib cannot write .{kind} on this machine ({error})"
            cure = "Write a .png, .svg or .pdf."
        raise ValueError(f"--{flag} {path}: {cause}. {cure}") from error


@contextmanager
def _writing(destination: str) -> Iterator[None]:
    """Name `destination` if writing fails. The system names a temporary file, or none."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error).rstrip(".")
        raise _WriteError(f"Could not write {destination}: {reason}.") from error


def _savable_source(flags: Namespace) -> Any:
    """The source, unless its model would be fitted only to be refused by --output."""
    source = _source(flags)
    if flags.output is not None:
        check_savable(flags.output, source)
    return source


def _source(flags: Namespace) -> Any:
    """The file's content, cut to the signals that are to be kept."""
    if any(getattr(flags, name) for name in (*_RECORD_FLAGS, "time_plot")):
        return _record(flags)
    keywords = {name: getattr(flags, name) for name in _READER_FLAGS}
    source = read_source(flags.file, dt=flags.dt, **keywords)
    is_response = isinstance(source, xr.DataArray)
    flags.hz = is_response if flags.hz is None else flags.hz
    if flags.keep_outputs is None and flags.keep_inputs is None:
        return source
    outputs, inputs = (
        source[side].values.tolist() if is_response else getattr(source, f"{side}_labels")
        for side in ("output", "input")
    )
    rows = _positions(flags.keep_outputs, outputs, "--keep-outputs")
    columns = _positions(flags.keep_inputs, inputs, "--keep-inputs")
    if is_response:
        return source.isel(output=rows, input=columns)
    return Descriptor(
        *(source.A, source.B[:, columns], source.C[rows], source.D[rows][:, columns]),
        E=getattr(source, "E", None),
        dt=source.dt,
        outputs=[outputs[row] for row in rows],
        inputs=[inputs[column] for column in columns],
        name=source.name,
    )


def _record(flags: Namespace) -> Record:
    if not (flags.inputs and flags.outputs):
        raise ValueError("A time record needs both --inputs and --outputs, to name its columns.")
    for name in "units", "columns", "keep_inputs", "keep_outputs":
        if getattr(flags, name):
            flag = name.replace("_", "-")
            raise ValueError(f"--{flag} does not apply to a time record. Leave it out.")
    flags.hz = flags.hz is not False
    keywords = (*_RECORD_FLAGS, "dt", "select", "decimal")
    return read_record(flags.file, **{name: getattr(flags, name) for name in keywords})


def _positions(wanted: list[str] | None, names: list[str], flag: str) -> list[int]:
    for name in wanted or ():
        if name not in names:
            raise ValueError(f"{flag}: there is no {name!r}. The file has {listed(names)}.")
    return [names.index(name) for name in dict.fromkeys(wanted or names)]


@contextmanager
def _fit_options(flags: Namespace) -> Iterator[dict[str, Any]]:
    options = {name: getattr(flags, name) for name in _FIT_FLAGS + _SAMPLING_FLAGS}
    options["weight"] = flags.weight
    if flags.weight not in _NAMED_WEIGHTS:
        if not as_path(flags.weight).exists():
            raise ValueError(f"--weight {flags.weight} is not channels, relative, noise or a file.")
        options["weight"] = read_source(flags.weight)
    options["loop"] = None if flags.loop is None else read_source(flags.loop)
    executor = ProcessPoolExecutor(flags.workers, None, _die_on_ctrl_c) if flags.workers else None
    try:
        yield options | {"executor": executor}
    finally:
        if executor:
            executor.shutdown(cancel_futures=True)


def _die_on_ctrl_c() -> None:
    """A worker would otherwise finish its factorisation first, or print a traceback if idle."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def _plot(content: Any, flags: Namespace, path: Path, suffix: str) -> None:
    import matplotlib.pyplot as plt

    from mor_fit.plots import bode_plot, time_plot

    title = summary.printable(as_path(flags.file).name)
    if "reference" in content:
        figure = bode_plot(content, dB=True, Hz=flags.hz, title=title).figure
    else:
        figure = time_plot(content, title=title).figure
    try:
        figure.savefig(path, format=suffix.lower()[1:], dpi=_DOTS_PER_INCH)
    finally:
        plt.close(figure)


@contextmanager
def _warnings_on_stderr() -> Iterator[list[str]]:
    """Print each warning once, as a plain line, and keep a list of them."""
    said: list[str] = []

    def show(message: Any, *_: Any, **__: Any) -> None:
        if (text := _as_flags(str(message))) not in said:
            said.append(text)
            _write(f"mor-fit: warning: {text}", sys.stderr)

    with warnings.catch_warnings(action="always", category=UserWarning):
        # They are for a library's authors, and some are a UserWarning as well.
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.showwarning = show
        yield said


@contextmanager
def _warnings_named(method: str) -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        yield
    for warning in caught:
        warnings.warn(f"{method}: {warning.message}", warning.category, stacklevel=1)


def _explained(error: Exception) -> str:
    if isinstance(error, _WriteError):
        return summary.printable(str(error))
    if isinstance(error, OSError) and error.filename:
        return summary.printable(f"{error.filename}: {error.strerror}.")
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer samples, channels or states."
    if isinstance(error, BrokenExecutor):
        return "A worker process died, most likely for want of memory. Use fewer --workers."
    if isinstance(error, ValueError | TypeError | OSError):
        return _as_flags(str(error))
    return _as_flags(
        f"{type(error).__name__}: {error}. This is a fault in mor-fit; please report it."
    )


def _as_flags(message: str) -> str:
    """A message on one line, with the keywords that it advises spelled as flags."""
    for pattern, flag in (
        (r"\b(stable|refine)=False", r"--no-\1"),
        (r"\b(stable|refine)=True", r"--\1"),
        (r'\b(weight|delay)="(\w+)"', r"--\1 \2"),
        (r"\b(dt|time)=(?=[,.]( |$))", r"--\1"),
        (r"\buse read_record\b", "give --inputs and --outputs"),
        (r"\bpassive=True", "--passive"),
        (r"\bmatch_dc=True", "--match-dc"),
        (r"\bband=\(([^,()]+), ([^,()]+)\)", r"--band \1 \2"),
        (
            rf"(?<![-\w])({'|'.join(_READER_FLAGS)}|order|tol|weight|feedthrough|norm|method|passive)=",
            r"--\1=",
        ),
        (r"(--\w+)=(?=\.?$|\.? )", r"\1"),
    ):
        message = re.sub(pattern, flag, message)
    return summary.printable(message)


def _finite(value: Any) -> Any:
    """`value` with None for NaN and infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _write(text: str, stream: TextIO) -> None:
    """Print, even where the stream's encoding lacks a letter of some name."""
    print(encodable(text, stream), file=stream, flush=True)
