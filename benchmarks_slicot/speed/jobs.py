"""The work that is timed, ours and the peers'. Every error is relative."""

import importlib
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import control
import numpy as np
import scipy.linalg
import scipy.sparse.linalg
import xarray as xr

import mor_fit
from benchmarks_slicot import measures, peers
from benchmarks_slicot.catalogue import CATALOGUE, Model, load
from benchmarks_slicot.evaluation import labelled, transfer
from benchmarks_slicot.speed.timing import Job, new_processes
from mor_fit import rational
from mor_fit.common.arrays import Array, ComplexArray, RealArray

Data = Callable[[], tuple[RealArray, ComplexArray]]

_ITERATIONS = 10


def iss(count: int = 400) -> tuple[RealArray, ComplexArray]:
    """The 3 × 3 space-station model on the paper's band."""
    omega = np.geomspace(0.1, 100, count)
    return omega, measures.response(load("iss"), omega)


def many_ports(noise: float = 0) -> tuple[RealArray, ComplexArray]:
    """1,000 samples of a reciprocal 32-port with 60 resonances, from strong to faint."""
    rng, omega = np.random.default_rng(0), np.geomspace(1, 100, 1000)
    frequencies, damping = 10 ** rng.uniform(0.1, 1.9, 60), rng.uniform(0.005, 0.03, 60)
    modes = [w * np.array([[-z, 1], [-1, -z]]) for w, z in zip(frequencies, damping, strict=True)]
    strength = np.sqrt(frequencies * damping * np.geomspace(1, 1e-6, 60)).repeat(2)
    shapes = rng.standard_normal((120, 32)) * strength[:, None]
    system = control.ss(scipy.linalg.block_diag(*modes), shapes, shapes.T, 0)
    values = measures.response(system, omega)
    deviation = noise * np.sqrt(np.mean(np.abs(values) ** 2) / 2)
    return omega, values + deviation * (rng.standard_normal((*values.shape, 2)) @ [1, 1j])


def loewner(order: int, tangential: bool) -> Job:
    omega, values = iss()
    return Job(
        lambda: rational.loewner(1j * omega, values, order, real=True, tangential=tangential),
        _rmse(values, lambda fit: fit(1j * omega)),
    )


def pymor_loewner(order: int, directions: str, whole_axis: bool = False) -> Job:
    peers.require("pymor", "pyMOR")
    importlib.import_module("pymor.reductors.loewner")
    omega, values = iss()
    at_samples = _rmse(values, lambda model: measures.response(model, omega))
    return Job(
        lambda: peers.pymor_loewner(omega, values, order, directions),
        _peak_error(load("iss")) if whole_axis else at_samples,
    )


def vector_fit(data: Data, poles: int) -> Job:
    omega, values = data()
    settings: dict[str, Any] = {"real": True, "iterations": _ITERATIONS, "stagnation": 0}
    return Job(
        lambda: rational.vector_fit(1j * omega, values, poles, **settings),
        _rmse(values, lambda fit: fit(1j * omega)),
    )


def skrf_fit(data: Data, poles: int) -> Job:
    importlib.import_module("skrf.vectorFitting")
    omega, values = data()
    return Job(
        lambda: peers.skrf_fit(omega, values, poles, _ITERATIONS),
        _rmse(values, lambda fit: peers.skrf_response(fit, omega)),
    )


def block_aaa(fitter: Callable[..., Any], count: int, degree: int) -> Job:
    """Each side returns its best step: at a high degree, rounding decides the last one's error."""
    omega, values = iss(count)
    return Job(
        lambda: fitter(1j * omega, values, degree, best=True),
        _rmse(values, lambda fit: fit(1j * omega)),
    )


def scalar_aaa(fitter: Callable[..., Any], count: int, size: int) -> Job:
    """`size` is the fitter's own: the terms for SciPy, one fewer for us."""
    importlib.import_module("scipy.interpolate")
    omega, values = iss(count)
    entry = values[:, 0, 0].copy()
    return Job(lambda: fitter(1j * omega, entry, size), _rmse(entry, lambda fit: fit(1j * omega)))


def sampling(name: str, ours: bool) -> Job:
    model, omega = load(name), np.geomspace(*CATALOGUE[name].band, 1000)

    def work() -> Array:
        if ours:
            return mor_fit.frequency_response(model, omega).values
        return control.frequency_response(model, omega).frdata

    return Job(work, _rmse(measures.response(model, omega), lambda data: data.transpose(2, 0, 1)))


def reduce_model(name: str, order: int) -> Job:
    model = load(name)
    return Job(lambda: mor_fit.reduce(model, order).system, _peak_error(model))


def reduce_sparse(size: int, order: int) -> Job:
    model = load("heat-2d", size=size)
    return Job(lambda: mor_fit.reduce(model, order).system, _plate_error(model))


def pymor_truncation(size: int, order: int) -> Job:
    peers.require("pymor", "pyMOR")
    importlib.import_module("pymor.reductors.bt")
    model = load("heat-2d", size=size)
    return Job(lambda: peers.pymor_truncation(model, order), _plate_error(model))


def reduce_samples(data: Data, order: int, method: str = "auto") -> Job:
    omega, values = data()
    samples = labelled(omega, values)
    return Job(
        lambda: mor_fit.reduce(samples, order, method=method).system,
        _rmse(values, lambda model: measures.response(model, omega)),
    )


def reduce_plate(size: int, tol: float) -> Job:
    """Reduce the heat equation, counting and timing SuperLU's factorisations."""
    model, splu = load("heat-2d", size=size), scipy.sparse.linalg.splu

    def work() -> tuple[control.StateSpace, dict[str, float]]:
        times: list[float] = []

        def timed_splu(*args: Any, **options: Any) -> Any:
            start = time.perf_counter()
            factors = splu(*args, **options)
            times.append(time.perf_counter() - start)
            return factors

        start = time.perf_counter()
        with mock.patch("scipy.sparse.linalg.splu", timed_splu):
            system = mor_fit.reduce(model, tol=tol).system
        outside = 1 - sum(times) / (time.perf_counter() - start)
        return system, {"factorisations": len(times), "outside": outside, "states": system.nstates}

    return Job(work, lambda outcome: outcome[1] | _plate_error(model)(outcome[0]))


def sample_plate(size: int, workers: int) -> Job:
    """Sample the heat equation at 24 frequencies, in processes that are already running."""
    model, omega = load("heat-2d", size=size), np.geomspace(*CATALOGUE["heat-2d"].band, 24)
    pool = new_processes(workers)
    list(pool.map(_warm_up, range(workers)))

    def judge(response: xr.DataArray) -> dict[str, float]:
        pool.shutdown()
        expected = measures.response(model, omega[::8])
        return _rmse(expected, lambda data: data.transpose(2, 0, 1)[::8])(response.values)

    return Job(lambda: mor_fit.frequency_response(model, omega, executor=pool), judge)


def _warm_up(_: int) -> None:
    """Loading this function imports mor_fit. The pause leaves the next call to another worker."""
    time.sleep(2)


def _rmse(values: Array, evaluate: Callable[[Any], Array]) -> Callable[[Any], dict[str, float]]:
    return lambda fit: {
        "error": measures.rmse(values, evaluate(fit)) / measures.rmse(values, 0 * values)
    }


def _peak_error(model: Model) -> Callable[[Any], dict[str, float]]:
    def judge(reduced: control.StateSpace) -> dict[str, float]:
        G = transfer(model)
        return {"error": measures.peak_error(G, reduced) / measures.peak_gain(G)}

    return judge


def _plate_error(model: Model) -> Callable[[Any], dict[str, float]]:
    def judge(system: control.StateSpace) -> dict[str, float]:
        # Each frequency costs a factorisation, and heat has no resonance to hide between these.
        omega = np.append(0, np.geomspace(1.1, 1.1e6, 49))
        full, reduced = measures.response(model, omega), measures.response(system, omega)
        error, gain = (np.linalg.norm(v, 2, axis=(1, 2)).max() for v in (full - reduced, full))
        return {"error": error / gain}

    return judge
