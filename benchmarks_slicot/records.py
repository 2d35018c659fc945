"""Time records: how well their models predict new data, and what a long record costs."""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import control
import numpy as np
import scipy.optimize
import scipy.signal

import mor_fit
from benchmarks_slicot import data
from benchmarks_slicot.report import Table, chosen
from mor_fit.common.arrays import RealArray

DT = 0.05
_S = control.tf("s")
TWO_MODES = control.c2d(4 / (_S**2 + 0.12 * _S + 4) + 60 / (_S**2 + 0.3 * _S + 120), DT)
_SHORT, _TRIALS = 500, 10
_MIRROR_STATES = 28


def outputs(system: Any, u: RealArray) -> RealArray:
    """A discrete system's outputs from rest, (p, T), for inputs (m, T) or (T,)."""
    A, B, C, D = control.ssdata(system)
    u = np.atleast_2d(u)
    if not len(A):
        return np.asarray(D @ u)
    parts = (scipy.signal.ss2tf(A, B, C, D, j) for j in range(len(u)))
    return np.sum(
        [
            [scipy.signal.lfilter(b, a, own) for b in rows]
            for (rows, a), own in zip(parts, u, strict=True)
        ],
        axis=0,
    )


def noisy(y: RealArray, share: float, rng: np.random.Generator) -> RealArray:
    """With white noise of this share of each output's deviation."""
    return y + share * y.std(axis=-1, keepdims=True) * rng.normal(size=y.shape)


def percent_fit(y: RealArray, simulated: RealArray) -> float:
    return float(100 * (1 - np.linalg.norm(y - simulated) / np.linalg.norm(y - y.mean())))


def output_error_fit(u: RealArray, y: RealArray, start: Any) -> Any:
    """The strictly proper model of least simulation error, with its initial state and offset free.

    It is started from the true system, which no user could do.
    """
    a = start.den[0][0][1:]
    n, b = len(a), start.num[0][0]

    def misses(x: RealArray) -> Any:
        b, a, state, offset = np.split(x, [n, 2 * n, 3 * n])
        return scipy.signal.lfilter([0, *b], [1, *a], u, zi=state)[0] + offset - y

    x = np.concatenate([np.zeros(n - len(b)), b, a, np.zeros(n + 1)])
    x = scipy.optimize.least_squares(misses, x, method="lm", x_scale="jac").x
    return control.tf(x[:n], [1, *x[n : 2 * n]], start.dt)


def steady_state_error(system: Any, u: RealArray, y: RealArray) -> float:
    """The mean over experiments and outputs of the RMS error over the output's deviation."""
    z = np.exp(2j * np.pi * np.fft.rfftfreq(u.shape[-1]))
    simulated = np.fft.irfft(np.einsum("ijk,ejk->eik", system(z), np.fft.rfft(u)))
    return float(np.mean(np.sqrt(np.mean((simulated - y) ** 2, axis=-1)) / y.std(axis=-1)))


def _short() -> None:
    print(
        f"\n{_SHORT} samples of two lightly damped modes that do not start at rest. Each figure is "
        f"the median fit of {_TRIALS} models on new, exact data. The output-error fit starts from "
        "the true system. Welch's estimate is reduced to four states."
    )
    table = Table("noise", "states", "mor-fit", "output error", "Welch")
    for share in 0.02, 0.1, 0.3:
        rows = [_short_trial(share, np.random.default_rng(seed)) for seed in range(_TRIALS)]
        states, *fits = np.median(rows, axis=0)
        table.add(f"{share:.0%}", f"{states:g}", *(f"{fit:.1f}%" for fit in fits))


def _short_trial(share: float, rng: np.random.Generator) -> list[float]:
    u, new = rng.normal(size=(2, 2 * _SHORT))
    u, y = u[_SHORT:], noisy(outputs(TWO_MODES, u), share, rng)[0, _SHORT:]
    ours = mor_fit.reduce(mor_fit.Record(u, y, DT)).system
    hertz, cross = scipy.signal.csd(u, y, 1 / DT)
    welch = control.frd(
        (cross / scipy.signal.welch(u, 1 / DT)[1])[1:-1], 2 * np.pi * hertz[1:-1], DT
    )
    with warnings.catch_warnings(action="ignore", category=mor_fit.FitWarning):
        leaky = mor_fit.reduce(welch, 4, norm="rms").system
    models = ours, output_error_fit(u, y, TWO_MODES), leaky
    return [ours.nstates, *(percent_fit(outputs(TWO_MODES, new), outputs(m, new)) for m in models)]


def _measured() -> None:
    print(
        "\nMeasured records. The motor bench is fitted on its first half, and judged on the "
        "second. The mirror is judged on its test record, in periodic steady state."
    )
    paths = [data.find(f"records/{n}.npz") for n in ("motor_bench", "mirror_train", "mirror_test")]
    motor, train, test = (
        path and mor_fit.read_record(path, inputs="u", outputs="y") for path in paths
    )
    if not (motor and train and test):
        raise FileNotFoundError("MOR_FIT_DATA must name a folder with the records in records/.")
    table = Table("record", "states", "error on new data", first_width=11)
    first, second = (
        mor_fit.Record(u, y, motor.dt)
        for u, y in zip(*(np.split(each[0], 2, axis=1) for each in (motor.u, motor.y)), strict=True)
    )
    result = mor_fit.reduce(first)
    fit = mor_fit.compare(second, {"model": result})["fit"].mean().item()
    table.add("motor bench", result.order, f"{100 - fit:.2f}%")
    result = mor_fit.reduce(train, _MIRROR_STATES)
    error = steady_state_error(result.system, np.array(test.u), np.array(test.y))
    table.add("mirror", result.order, f"{error:.2%}")


def _long() -> None:
    print(
        "\nNoise through three modes, 3 x 3, with 2% noise on the outputs. Times are ratios to "
        "that of SciPy's Welch spectra of all pairs of signals, on the same record."
    )
    rng = np.random.default_rng(0)
    A = np.kron(np.diag([2, 9, 25]), [[-0.02, 1], [-1, -0.02]])
    system = control.c2d(control.ss(A, rng.normal(size=(6, 3)), rng.normal(size=(3, 6)), 0), DT)
    table = Table(
        "samples", "response / Welch", "model / Welch", "growth", "peak MB", "states", first_width=9
    )
    before = None
    for count in 10**4, 10**5, 10**6:
        u = rng.normal(size=(3, count))
        record = mor_fit.Record(u, noisy(outputs(system, u), 0.02, rng), DT)
        signals = np.vstack([*record.u, *record.y])
        welch = _seconds(scipy.signal.csd, u[:, None], signals, nperseg=1024)[0]
        response, (whole, result) = (
            _seconds(mor_fit.frequency_response, record)[0],
            _seconds(mor_fit.reduce, record),
        )
        tracemalloc.start()
        mor_fit.reduce(record)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        growth = f"{whole / before:.1f}" if before else ""
        ratios = (f"{seconds / welch:.1f}" for seconds in (response, whole))
        table.add(f"{count:,}", *ratios, growth, f"{peak:.0f}", result.order)
        before = whole


def _seconds(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    started = time.process_time()
    result = work(*arguments, **keywords)
    return time.process_time() - started, result


_SECTIONS = {"short": _short, "measured": _measured, "long": _long}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(_SECTIONS))


def run(args: argparse.Namespace) -> int:
    """Print a table for each section, as Markdown."""
    for name in chosen(args.sections, _SECTIONS, "section"):
        _SECTIONS[name]()
    return 0
