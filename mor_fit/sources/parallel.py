"""Evaluations in batches, on a `concurrent.futures.Executor` or in the calling thread."""

import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import Any

from mor_fit.common.arrays import Array

Sweep = Callable[[Array], Iterable[Any]]

# The time that one batch should take: long beside sending the model to a worker, and short enough
# that an interrupt takes effect soon.
_BATCH_SECONDS = 3.0
_UNTIMED_BATCH = 4  # points in a batch until one has been timed: few, in case each takes minutes
_LEAST_BATCH = 2  # points in a batch however slow they are, which halves the copies of the model
_POLL_SECONDS = 0.2  # between looks at the workers, so that the progress bar and Ctrl-C respond
_LEAST_SECONDS = 1e-9  # a point's time if the clock measured none, to avoid dividing by zero
# An executor that does not tell its size is given this many batches at once. That fills a large
# cluster, and yet a long sweep does not queue a task for each of its frequencies.
_ASSUMED_WORKERS = 1024

_PICKLING_ERRORS = (pickle.PickleError, AttributeError, TypeError)

_dask_config_lock = threading.Lock()


def check_executor(executor: Any) -> Executor | None:
    """`executor`, after checking that it is None or has a `submit` method."""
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
    """Runs `sweep`, which yields one result for each point, and times it to size batches."""

    def __init__(self, sweep: Sweep, argument: str) -> None:
        self._sweep = sweep
        self._argument = argument
        self._seconds_per_point: float | None = None

    def run(
        self, points: Array, executor: Executor | None, report: Callable[[int], None]
    ) -> list[Any]:
        """The results in the order of `points`. `report` is told how many are done."""
        if executor is not None:
            try:
                return self._run_on(executor, points, report)
            except _PICKLING_ERRORS as error:
                if isinstance(executor, ThreadPoolExecutor) or _can_pickle(self._sweep):
                    raise
                raise TypeError(
                    f"{self._argument} cannot be pickled, so it cannot be sent to the executor's "
                    "workers. Define it at the top level of a module, or use a "
                    f"ThreadPoolExecutor. ({error})"
                ) from error
        results = []
        for result in self._sweep(points):
            results.append(result)
            report(len(results))
        return results

    def _run_on(
        self, executor: Executor, points: Array, report: Callable[[int], None]
    ) -> list[Any]:
        # No more is handed out than the workers can start, since a process pool cannot take back
        # what it has queued. An interrupt then leaves one short batch running on each at most.
        workers = _worker_count(executor)
        plan = self._plan(len(points), workers)
        stop = threading.Event() if isinstance(executor, ThreadPoolExecutor) else None
        running: dict[Future[Any], range] = {}
        results: dict[int, Any] = {}
        try:
            while len(results) < len(points):
                for rows in islice(plan, workers - len(running)):
                    running[_submit(executor, self._sweep, points[rows], stop)] = rows
                for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
                    batch, self._seconds_per_point = future.result()
                    results.update(zip(running.pop(future), batch, strict=True))
                report(len(results))
        finally:
            for future in running:
                future.cancel()
            if stop is not None:
                stop.set()
        return [results[row] for row in range(len(points))]

    def _plan(self, count: int, workers: int) -> Iterator[range]:
        """Rounds of one batch for each worker, sized by the latest timing."""
        start = 0
        while start < count:
            cost = self._seconds_per_point
            size = _UNTIMED_BATCH if cost is None else max(_LEAST_BATCH, _BATCH_SECONDS / cost)
            end = min(count, start + workers * int(size))
            # Dealing the points out in turn evens the load where cost varies with frequency.
            for first in range(start, min(start + workers, end)):
                yield range(first, end, workers)
            start = end


def _can_pickle(sweep: Sweep) -> bool:
    try:
        pickle.dumps(sweep)
    except _PICKLING_ERRORS:
        return False
    return True


def _submit(executor: Executor, *arguments: Any) -> Future[Any]:
    if _dask_client(executor) is None:
        return executor.submit(_run_batch, *arguments)
    import dask.config

    # Dask warns about large tasks and advises scattering the data first, but scattered data is lost
    # if its worker dies. The lock keeps two threads from restoring each other's setting.
    no_limit = {"distributed.admin.large-graph-warning-threshold": sys.maxsize}
    with _dask_config_lock, dask.config.set(no_limit):
        return executor.submit(_run_batch, *arguments)


def _run_batch(
    sweep: Sweep, points: Array, stop: threading.Event | None
) -> tuple[list[Any], float]:
    """The results, and the seconds that each took."""
    started, results = time.perf_counter(), []
    for result in sweep(points):
        results.append(result)
        if stop is not None and stop.is_set():
            break
    return results, max((time.perf_counter() - started) / len(results), _LEAST_SECONDS)


def _worker_count(executor: Any) -> int:
    """`Executor` has no public way to ask, so this knows the standard ones and Dask's."""
    if (client := _dask_client(executor)) is not None:
        workers = sum(client.nthreads().values())
    else:
        workers = getattr(executor, "_max_workers", None)
    return workers if isinstance(workers, int) and workers > 0 else _ASSUMED_WORKERS


def _dask_client(executor: Any) -> Any:
    client = getattr(executor, "_client", None)
    return client if hasattr(client, "nthreads") else None
