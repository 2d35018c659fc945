"""The six methods with the paper's settings, and what is measured of them."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks_slicot import measures
from benchmarks_slicot.paper.examples import Example
from mor_fit import rational

SEEDS = 11
_TIMED_RUNS = 7
_EVALUATION_POINTS = 1000
_EVERY_ORDER = 20  # beyond this a curve has a point at every fifth order


class Method(NamedTuple):
    """A fitter, and how many states each unit of its order costs for p × m values."""

    fitter: Callable[..., rational.RationalFit]
    states_per_order: Callable[[int, int], int] = min
    random: bool = False
    stepwise: bool = False  # one run passes through every lower order


METHODS = {
    "block-AAA": Method(rational.block_aaa, lambda p, m: p, stepwise=True),
    "set-valued AAA": Method(partial(rational.set_valued_aaa, scale=True), stepwise=True),
    "RKFIT": Method(partial(rational.rkfit, iterations=10, stagnation=0)),
    "VF": Method(partial(rational.vector_fit, iterations=10, stagnation=0)),
    "Loewner": Method(partial(rational.loewner, tangential=True), lambda p, m: 1, random=True),
    "surrogate AAA": Method(rational.surrogate_aaa, random=True, stepwise=True),
}


class Curve(NamedTuple):
    """One method's RMSE on one example, at each order that was asked for."""

    orders: Sequence[int]
    states: Sequence[int]
    errors: Sequence[float]


def rmse(example: Example, method: Method, order: int, seeds: int = SEEDS) -> float:
    """The paper's RMSE. For a method that draws random vectors, the median over the seeds."""
    points, values = example.points, example.values
    fits = _fits(example, method, order, seeds)
    return float(np.median([measures.rmse(values, fit(points)) for fit in fits]))


def _fits(example: Example, method: Method, order: int, seeds: int) -> list[rational.RationalFit]:
    draws = [{"rng": seed} for seed in range(seeds)] if method.random else [{}]
    return [method.fitter(example.points, example.values, order, **draw) for draw in draws]


def _rmses(example: Example, method: Method, orders: Sequence[int], seeds: int) -> Iterator[float]:
    """The `rmse` at each of these rising orders."""
    if not method.stepwise:
        return (rmse(example, method, order, seeds) for order in orders)
    runs = [
        [fit.errors[d] if d < len(fit.errors) else fit.error for d in orders]
        for fit in _fits(example, method, orders[-1], seeds)
    ]
    return iter(np.median(runs, axis=0) * measures.rmse(example.values, 0 * example.values))


def seconds(example: Example, method: Method, order: int) -> tuple[float, float]:
    """The time to fit, and the time to evaluate the fit at 1,000 points of the sampled interval."""
    fitting, fit = _least_time(lambda: method.fitter(example.points, example.values, order))
    heights = example.points.imag
    points = 1j * np.geomspace(heights.min(), heights.max(), _EVALUATION_POINTS)
    return fitting, _least_time(lambda: fit(points))[0]


def _least_time(work: Callable[[], Any]) -> tuple[float, Any]:
    times = []
    for _ in range(_TIMED_RUNS):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def curve(example: Example, method: Method, seeds: int = SEEDS) -> Curve:
    """The RMSE from order 0 to the highest in the paper's figure."""
    orders = [d for d in range(example.highest_order + 1) if d <= _EVERY_ORDER or d % 5 == 0]
    cost = method.states_per_order(*example.values.shape[1:])
    return Curve(orders, [cost * d for d in orders], list(_rmses(example, method, orders, seeds)))


def orders_needed(
    example: Example, method: Method, tolerances: Sequence[float], highest: int, seeds: int = SEEDS
) -> list[int | None]:
    """The lowest order whose RMSE is within each tolerance, or None if that is over `highest`."""
    errors: list[float] = []
    for error in _rmses(example, method, range(highest + 1), seeds):
        errors.append(error)
        if error <= min(tolerances):
            break
    return [next((d for d, e in enumerate(errors) if e <= tol), None) for tol in tolerances]
