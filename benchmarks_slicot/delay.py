"""Dead time: how well it is found, and how many states modelling it apart saves."""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import mor_fit
from benchmarks_slicot import measures
from benchmarks_slicot.evaluation import labelled
from benchmarks_slicot.report import Table, chosen
from mor_fit.common.arrays import ComplexArray, RealArray

_SAMPLES, _NOISE = 300, 0.005
_METHOD = f"""\
Each plant is sampled at {_SAMPLES} frequencies, exactly and with {_NOISE:.1%} noise, and reduced
with delay="auto" and without a delay, by default options. "Delay off" is the largest error of a
delay over the true one (in seconds where that is 0). "Error" is the RMS error over the RMS of the
true response, midway between the samples."""


class Plant(NamedTuple):
    """A response without its delay, of points shaped (N, 1, 1)."""

    response: Callable[[ComplexArray], ComplexArray]
    delay: RealArray
    band: tuple[float, float]

    def at(self, omega: RealArray) -> ComplexArray:
        s = 1j * omega[:, None, None]
        return self.response(s) * np.exp(-s * self.delay)


def _wood_berry(s: ComplexArray) -> ComplexArray:
    gains, lags = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.4]])
    return gains / (lags * s + 1)


def _inverse_response(s: ComplexArray) -> ComplexArray:
    return (1 - s) / ((s + 1) * (3 * s + 1))


PLANTS = {
    "wood-berry": Plant(_wood_berry, np.array([[1.0, 3], [7, 3]]), (1e-3, 10)),
    "third-order": Plant(
        lambda s: (s + 0.2) / (s**3 + 2 * s**2 + s + 1), np.array([[0.5]]), (0.1, 10)
    ),
    "zero": Plant(_inverse_response, np.zeros((1, 1)), (0.01, 30)),
    "zero-and-delay": Plant(_inverse_response, np.array([[0.4]]), (0.01, 30)),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("plants", nargs="*", metavar="PLANT", help=f"of {', '.join(PLANTS)}")


def run(args: argparse.Namespace) -> int:
    """Print a row for each plant and level of noise, as Markdown."""
    names = chosen(args.plants, PLANTS, "plant")
    print(_METHOD)
    headers = "noise", "delay off", "states", "error", "states without", "error without"
    table = Table("plant", *headers, "time ratio", first_width=max(map(len, names)))
    for name in names:
        for noise in 0, _NOISE:
            table.add(name, f"{noise:.1%}", *_measure(PLANTS[name], noise))
    return 0


def _measure(plant: Plant, noise: float) -> list[object]:
    omega = np.geomspace(*plant.band, 2 * _SAMPLES - 1)
    seen, unseen = omega[::2], omega[1::2]
    values, truth = plant.at(seen), plant.at(unseen)
    white = np.random.default_rng(0).normal(size=(*values.shape, 2)) @ [1, 1j] / np.sqrt(2)
    samples = labelled(seen, values * (1 + noise * white))
    cells: list[object] = []
    seconds = []
    for delay in "auto", None:
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=mor_fit.FitWarning):
            result = mor_fit.reduce(samples, delay=delay)
        seconds.append(time.perf_counter() - started)
        if delay:
            off = np.abs(result.delay - plant.delay) / np.where(plant.delay > 0, plant.delay, 1)
            cells.append(f"{off.max():.1e}")
        lags = np.exp(-1j * unseen[:, None, None] * result.delay)
        misfit = measures.response(result.system, unseen) * lags - truth
        cells += [result.order, f"{np.linalg.norm(misfit) / np.linalg.norm(truth):.1e}"]
    return [*cells, f"{seconds[0] / seconds[1]:.2g}"]
