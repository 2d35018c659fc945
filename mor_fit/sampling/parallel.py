"""Evaluations in batches, on a `concurrent.futures.Executor` or in the calling thread."""

import math
import os
import pickle
import threading
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from mor_fit.arrays import Array

Sweep = Callable[[Array], Iterable[Any]]

_BATCH_SECONDS = 3.0  # long enough to hide sending the model, short enough to stop promptly
_UNTIMED_BATCH = 16
_POLL_SECONDS = 0.2


def check_executor(executor: Any) -> Executor | None:
    """`executor`, if it is one."""
    if hasattr(executor, "get_executor"):
        raise TypeError("executor is a Dask client. Pass executor=client.get_executor().")
    submits = callable(getattr(executor, "submit", None)) and not isinstance(executor, type)
    if executor is not None and not submits:
        raise TypeError(
            "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor(4), not "
            f"{executor!r}."
        )
    return executor


class Batches:
    """Runs `sweep`, which yields one result for each point, and learns what a point costs."""

    def __init__(self, sweep: Sweep, argument: str) -> None:
        self._sweep = sweep
        self._argument = argument
        self._seconds_per_point: float | None = None

    def run(
        self, points: Array, executor: Executor | None, report: Callable[[int], None]
    ) -> list[Any]:
        """The results in the order of `points`. `report` is told how many are done."""
        if executor is not None:
            return self._run_on(executor, points, report)
        results = []
        for result in self._sweep(points):
            results.append(result)
            report(len(results))
        return results

    def _run_on(
        self, executor: Executor, points: Array, report: Callable[[int], None]
    ) -> list[Any]:
        # Dealing the points out in turn evens the load where cost varies with frequency.
        count = self._batch_count(len(points), _worker_count(executor))
        stop = threading.Event() if isinstance(executor, ThreadPoolExecutor) else None
        pending: dict[Future[Any], int] = {}
        results: list[Any] = [None] * len(points)
        done, seconds = 0, 0.0
        try:
            for index in range(count):
                pending[_submit(executor, self._sweep, points[index::count], stop)] = index
            while pending:
                for future in wait(pending, _POLL_SECONDS, FIRST_COMPLETED).done:
                    batch, elapsed = future.result()
                    results[pending.pop(future) :: count] = batch
                    done, seconds = done + len(batch), seconds + elapsed
                report(done)
        except (pickle.PickleError, AttributeError, TypeError) as error:
            if not any(word in str(error).lower() for word in ("pickle", "serializ")):
                raise
            raise TypeError(
                f"{self._argument} cannot be sent to the executor's workers: {error}. Define it "
                "at the top level of a module, or use a ThreadPoolExecutor."
            ) from error
        finally:
            for future in pending:
                future.cancel()
            if stop is not None:
                stop.set()
        self._seconds_per_point = max(seconds / len(points), 1e-9)
        return results

    def _batch_count(self, points: int, workers: int) -> int:
        """A multiple of `workers`, so that none is left idle, unless there are fewer points."""
        cost = self._seconds_per_point
        size = _UNTIMED_BATCH if cost is None else max(2, _BATCH_SECONDS / cost)
        rounds = min(math.ceil(points / (workers * size)), 8 if cost is None else points)
        return min(points, workers * rounds)


def _submit(executor: Executor, *arguments: Any) -> Future[Any]:
    with warnings.catch_warnings():
        # Dask would have the matrices scattered first, but those are lost with their worker.
        warnings.filterwarnings("ignore", message="Sending large graph")
        return executor.submit(_run_batch, *arguments)


def _run_batch(
    sweep: Sweep, points: Array, stop: threading.Event | None
) -> tuple[list[Any], float]:
    started, results = time.perf_counter(), []
    for result in sweep(np.asarray(points)):
        results.append(result)
        if stop is not None and stop.is_set():
            break
    return results, time.perf_counter() - started


def _worker_count(executor: Any) -> int:
    """`Executor` has no public way to ask, so this knows the standard ones and Dask's."""
    if hasattr(getattr(executor, "_client", None), "nthreads"):
        workers = sum(executor._client.nthreads().values())
    else:
        workers = getattr(executor, "_max_workers", None)
    return workers if isinstance(workers, int) and workers > 0 else os.cpu_count() or 1
