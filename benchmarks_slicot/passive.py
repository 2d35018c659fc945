"""Passive models, beside pyMOR's passive reductors and scikit-rf's `passivity_enforce`."""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import control
import numpy as np
import scipy.linalg

import mor_fit
from benchmarks_slicot import data, measures, peers
from benchmarks_slicot.report import Table, chosen
from mor_fit.common.arrays import RealArray

_NETWORK, _NETWORK_STATES = "measured/analyser_4port.s4p", 100
_PER_POLE = 200  # frequencies at which passivity is checked


def least_slack(system: control.StateSpace, kind: str) -> float:
    """The least eigenvalue of Re G over the peak gain, or 1 less the peak gain.

    It is taken on a dense grid through each pole, and shares no code with mor-fit's own test.
    """
    poles = system.poles()
    if system.dt:
        poles = (poles - 1) / (poles + 1)
    poles = poles[np.abs(poles.real) > 1e-9 * np.abs(poles).max(initial=0)]
    sizes = np.abs(poles) if poles.size else np.ones(1)
    across = np.tan(np.linspace(-1.55, 1.55, _PER_POLE))
    around = (poles.imag[:, None] + poles.real[:, None] * across)[poles.imag > 0]
    nu = np.append(np.geomspace(1.1e-4 * sizes.min(), 1e4 * sizes.max(), 2000), np.abs(around))
    G = measures.response(system, 2 * np.arctan(nu) / system.dt if system.dt else nu)
    peak = np.linalg.norm(G, 2, axis=(1, 2)).max()
    if kind == "bounded_real":
        return float(1 - peak)
    return float(np.linalg.eigvalsh(G + G.conj().mT).min() / (2 * peak))


def structure(modes: int, ports: int, damping: float, seed: int) -> control.StateSpace:
    """Forces to the velocities at the same places, with the modes in falling order of height."""
    rng = np.random.default_rng(seed)
    omega, shapes = 10 ** rng.uniform(0, 2, modes), rng.normal(size=(modes, ports))
    rank = np.argsort(omega / np.sum(shapes**2, axis=1))
    A = scipy.linalg.block_diag(*([[0, w], [-w, -2 * damping * w]] for w in omega[rank]))
    B = np.kron(shapes[rank], [[0], [1]])
    return control.ss(A, B, B.T, 0)


def strongest_modes(full: control.StateSpace, order: int) -> control.StateSpace:
    """Of a `structure`."""
    return control.ss(full.A[:order, :order], full.B[:order], full.C[:, :order], 0)


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        return work(), time.process_time() - started


def _chain() -> None:
    print("\npyMOR's mass-spring-damper chain of 100 states, 2 x 2. Errors are peak errors.")
    full, reductors = peers.pymor_passive_chain()
    table = Table("model", "states", "error", "least slack", "time / ours", first_width=24)
    for order in 8, 12, 16:
        ways = {
            "mor-fit, passive": lambda r: mor_fit.reduce(full, r, passive="positive_real").system,
            "mor-fit, free": lambda r: mor_fit.reduce(full, r).system,
            **{f"pyMOR {name}": reductor for name, reductor in reductors.items()},
        }
        found = {name: _timed(partial(way, order)) for name, way in ways.items()}
        for name, (model, seconds) in found.items():
            error, slack = control.linfnorm(full - model)[0], least_slack(model, "positive_real")
            ratio = seconds / found["mor-fit, passive"][1]
            table.add(name, model.nstates, f"{error:.2e}", f"{slack:.0e}", f"{ratio:.2g}")


def _structures() -> None:
    print("\nCollocated structures of 30 modes. Each figure is mor-fit's peak error over another.")
    table = Table("ports, damping", "states", "/ strongest modes", "/ balred", first_width=14)
    for ports, damping in (1, 1e-3), (2, 0.02), (3, 5e-3):
        full = structure(30, ports, damping, seed=ports)
        for order in 6, 20:
            ours = mor_fit.reduce(full, order, passive="positive_real").system
            models = ours, strongest_modes(full, order), peers.balred(full, order)
            errors = [control.linfnorm(full - model)[0] for model in models]
            table.add(f"{ports}, {damping}", order, *(f"{errors[0] / e:.2f}" for e in errors[1:]))


def _network() -> None:
    print(f"\n{_NETWORK}. Errors are the RMS over all entries and samples.")
    if (path := data.find(_NETWORK)) is None:
        raise FileNotFoundError(f"MOR_FIT_DATA must name a folder that holds {_NETWORK}.")
    samples = mor_fit.read_response(path)
    omega: RealArray = samples["omega"].values
    values = samples.transpose("omega", ...).values
    ours = partial(mor_fit.reduce, samples, _NETWORK_STATES, norm="rms")
    found = {
        "mor-fit, passive": _timed(lambda: ours(passive=True).system),
        "mor-fit, free": _timed(lambda: ours().system),
        "scikit-rf": _timed(lambda: peers.skrf_auto_fit(omega, values, passive=True)),
    }
    table = Table("model", "states", "error", "peak gain", "time / ours", first_width=16)
    for name, (model, seconds) in found.items():
        error = np.sqrt(np.mean(np.abs(measures.response(model, omega) - values) ** 2))
        gain, ratio = control.linfnorm(model)[0], seconds / found["mor-fit, passive"][1]
        table.add(name, model.nstates, f"{error:.2e}", f"{gain:.4f}", f"{ratio:.2g}")


_SECTIONS = {"chain": _chain, "structures": _structures, "network": _network}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(_SECTIONS))


def run(args: argparse.Namespace) -> int:
    """Print a table for each section, as Markdown."""
    for name in chosen(args.sections, _SECTIONS, "section"):
        _SECTIONS[name]()
    return 0
