"""The sections that reduce a model. Each prints its table and returns its claims."""

import argparse
from functools import cache
from typing import NamedTuple

import control
import numpy as np

import mor_fit
from benchmarks_slicot import measures, peers
from benchmarks_slicot.accuracy import cases, plot
from benchmarks_slicot.accuracy.cases import Plant, star, understatement
from benchmarks_slicot.catalogue import CATALOGUE, load
from benchmarks_slicot.evaluation import transfer
from benchmarks_slicot.report import Claim, Table, geometric_mean, ratio
from mor_fit.arrays import ComplexArray

_HONEST = "true error / reported error, worst"
_PEER_SAMPLES = 400
_GRID_POINTS = 1_000
_PEAK_HEADERS = ("floor", "truncate", "best balred", "mor-fit", "/ truncate", "free D", "/ best")

# The relative peak error to reach, where one is known to be within reach.
DESCRIPTOR_ROWS = [
    ("tline", 20, 1.1e-2),
    ("tline", 40, 2e-8),
    ("MNA_1", 40, 2.7e-4),
    ("MNA_1", 80, 4e-6),
    ("MNA_4", 40, None),
    ("MNA_5", 40, None),
    ("peec", 40, None),
]


class _Peaks(NamedTuple):
    """The peak errors of one row."""

    floor: float
    truncate: float
    best_balred: float
    default: float
    free: float
    understatement: float

    def cells(self) -> tuple[object, ...]:
        default, free = ratio(self.default / self.truncate), ratio(self.free / self.best_balred)
        return *self[:4], default, self.free, free


def peak(args: argparse.Namespace) -> list[Claim]:
    """Peak error beside balanced reduction.

    pyMOR's Loewner model and scikit-rf's vector fit are given 400 logarithmically spaced samples.
    Their columns are ratios to truncation, starred where the model is unstable.
    """
    peers.require("pymor", "pyMOR")
    table = Table("model", "states", *_PEAK_HEADERS, "pyMOR", "scikit-rf")
    found, points = [], {}
    for plant, order in cases.rows(cases.ORDERS, args.models):
        peaks, fits = _peaks(plant, order), _peer_fits(plant, order)
        errors = [measures.peak_error(plant.system, fit) / peaks.truncate for fit in fits]
        starred = [f"{error:.3g}{star(fit)}" for error, fit in zip(errors, fits, strict=True)]
        table.add(plant.name, order, *peaks.cells(), *starred)
        found.append(peaks)
        ours = np.array([peaks.floor, peaks.default, peaks.free]) / peaks.truncate
        points[plant.name, order] = plot.Ratios(*ours, *errors)
    plot.headline(points, args.plot)
    return [
        Claim("defaults / truncate, geometric mean", _mean(found, "default", "truncate"), 0.68),
        Claim("free D / best balred, geometric mean", _mean(found, "free", "best_balred"), 0.60),
        *_worst_cases(found),
    ]


def other_orders(args: argparse.Namespace) -> list[Claim]:
    """Peak error at other orders, and on random mass–spring chains."""
    table, found = Table("model", "states", *_PEAK_HEADERS, first_width=14), []
    for plant, order in cases.rows(cases.OTHER_ORDERS, args.models):
        found.append(_peaks(plant, order))
        table.add(plant.name, order, *found[-1].cells())
    mean = Claim("free D / floor, geometric mean", _mean(found, "free", "floor"), 1.25)
    return [mean, *_worst_cases(found)]


def black_box(args: argparse.Namespace) -> list[Claim]:
    """The model hidden in a callable.

    The band runs from a tenth of the slowest pole to ten times the fastest, and D is free.
    All errors are peaks in that band.
    """
    table = Table(
        "model", "states", "best balred", "mor-fit", "/ best", "evaluations", "true / reported"
    )
    ratios, counts, honesty = [], [], []
    for plant, order in cases.rows(cases.ORDERS, args.models):
        box = _BlackBox(plant.system)
        result = mor_fit.reduce(box, order, band=box.band, feedthrough="free")
        error = measures.peak_error(plant.system, result.system, box.band)
        best = plant.balred_errors(order, box.band)[1]
        ratios.append(error / best)
        counts.append(box.calls)
        honesty.append(understatement(error / measures.peak_gain(plant.system, box.band), result))
        table.add(plant.name, order, best, error, ratio(ratios[-1]), box.calls, ratio(honesty[-1]))
    return [
        Claim("mor-fit / best balred, geometric mean", geometric_mean(ratios), 0.70),
        Claim("mor-fit / best balred, worst", max(ratios), 1.1),
        Claim("evaluations, most", max(counts), 1500),
        Claim(_HONEST, max(honesty), 1.25),
    ]


def tolerance(args: argparse.Namespace) -> list[Claim]:
    """States needed for a relative peak error of `tol`, beside those that truncation needs."""
    table = Table("model", "tol", "truncate", "mor-fit", "true error", "true / reported")
    used, excess, honesty = [], [], []
    for plant, digits in cases.rows(dict.fromkeys(cases.ORDERS, range(2, 6)), args.models):
        tol = 10.0**-digits
        result, needed = mor_fit.reduce(plant.system, tol=tol), plant.states_that_balred_needs(tol)
        error = measures.peak_error(plant.system, result.system) / plant.gain
        used.append(error / tol)
        excess.append(result.order - needed)
        honesty.append(understatement(error, result))
        table.add(plant.name, f"{tol:.0e}", needed, result.order, error, ratio(honesty[-1]))
    return [
        Claim("true error / tol, worst", max(used), 1),
        Claim("states beyond truncation's, most", max(excess), 0),
        Claim(_HONEST, max(honesty), 1.05),
    ]


def h2(args: argparse.Namespace) -> list[Claim]:
    """H2 error with `norm="h2"`.

    pyMOR's IRKA is run from its default start and from the truncated model, and the better
    stable result counts.
    """
    peers.require("pymor", "pyMOR")
    table = Table("model", "states", "truncate", "IRKA", "mor-fit", "/ truncate", "/ IRKA")
    to_balred, to_irka, honesty = [], [], []
    for plant, order in cases.rows(cases.ORDERS, args.models):
        full, truncated = plant.system, cases.balred(plant, order, "truncate")
        result = mor_fit.reduce(full, order, norm="h2")
        error, balred = measures.h2_error(full, result.system), measures.h2_error(full, truncated)
        runs = [peers.pymor_irka(full, order, start) for start in (None, truncated)]
        irka = min(
            (measures.h2_error(full, r) for r in runs if measures.is_stable(r)), default=None
        )
        to_balred.append(error / balred)
        to_irka += [error / irka] if irka else []
        honesty.append(understatement(error / measures.h2_norm(full), result))
        ratios = ratio(error / balred), irka and ratio(error / irka)
        table.add(plant.name, order, balred, irka, error, *ratios)
    return [
        Claim("mor-fit / truncate, worst", max(to_balred), 1),
        Claim("mor-fit / IRKA, geometric mean", geometric_mean(to_irka), 1.01),
        Claim(_HONEST, max(honesty), 1.05),
    ]


def descriptors(args: argparse.Namespace) -> list[Claim]:
    """Descriptor models: the relative peak error in a band.

    "Grid" is measured on 1,000 logarithmically spaced frequencies, and "resolved" through the tip
    of every resonance. Each is relative to the peak gain that it sees itself, which is lower on the
    grid. Both use LU with a correction in extended precision.
    """
    band_header = "band (rad/s)".rjust(14)
    table = Table("model", band_header, "states", "stable", "reported", "grid", "resolved")
    claims, honesty, transfers = [], [], cache(lambda name: transfer(load(name)))
    for name, order, target in (row for row in DESCRIPTOR_ROWS if row[0] in args.models):
        G, band = transfers(name), CATALOGUE[name].band
        result = mor_fit.reduce(load(name), order, band=band)
        on_grid = measures.grid_error(G, result.system, band, _GRID_POINTS)
        error = measures.peak_error(G, result.system, band) / measures.peak_gain(G, band)
        stable, limits = measures.is_stable(result.system), "{:g} to {:g}".format(*band)
        table.add(name, limits, result.order, stable, result.error, on_grid, error)
        claims += [Claim(f"{name} at {order} states, grid", on_grid, target)] if target else []
        honesty.append(understatement(error, result))
    return [*claims, Claim(_HONEST, max(honesty), 1.05)]


class _BlackBox:
    """A model's transfer function, which counts its calls."""

    def __init__(self, system: control.StateSpace) -> None:
        G = transfer(system)
        sizes = np.abs(G.poles())
        self.band = (float(sizes.min() / 10), float(sizes.max() * 10))
        self.calls = 0
        self._at = G.at

    def __call__(self, s: complex) -> ComplexArray:
        self.calls += 1
        return self._at(s)


def _peaks(plant: Plant, order: int) -> _Peaks:
    results = [mor_fit.reduce(plant.system, order, feedthrough=D) for D in (None, "free")]
    default, free = errors = [measures.peak_error(plant.system, r.system) for r in results]
    worst = max(understatement(e / plant.gain, r) for e, r in zip(errors, results, strict=True))
    return _Peaks(plant.hankel_values[order], *plant.balred_errors(order), default, free, worst)


def _peer_fits(plant: Plant, order: int) -> list[control.StateSpace]:
    omega = np.geomspace(*CATALOGUE[plant.name].band, _PEER_SAMPLES)
    values = measures.response(plant.system, omega)
    return [
        peers.pymor_loewner(omega, values, order),
        peers.best_skrf_model(omega, values, order),
    ]


def _mean(rows: list[_Peaks], above: str, below: str) -> float:
    return geometric_mean(getattr(row, above) / getattr(row, below) for row in rows)


def _worst_cases(rows: list[_Peaks]) -> list[Claim]:
    return [
        Claim("defaults / truncate, worst", max(row.default / row.truncate for row in rows), 1),
        Claim("free D / best balred, worst", max(row.free / row.best_balred for row in rows), 1),
        Claim(_HONEST, max(row.understatement for row in rows), 1.05),
    ]
