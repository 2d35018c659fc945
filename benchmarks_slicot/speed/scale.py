"""The rows without a peer: many states, many samples, more workers, and the import."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial

from benchmarks_slicot.report import Claim, Table
from benchmarks_slicot.speed import jobs
from benchmarks_slicot.speed.timing import Job, Reading, measure

_STATES = 100_000
# An installed package has bytecode. Let the first run write it, even where that is turned off.
_IMPORT = """
import sys, time, control, xarray
sys.pycache_prefix, sys.dont_write_bytecode = sys.argv[1], False
start = time.perf_counter()
import mor_fit
print(time.perf_counter() - start)
"""


class Bench:
    """Measures jobs, and prints a row for each."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._table: Table | None = None

    def __call__(self, work: str, prepare: Callable[[], Job]) -> Reading:
        reading = measure(prepare, self._threads)
        self._table = self._table or Table(
            "work", "seconds", "error", "MB", "peak MB", first_width=46
        )
        memory = (f"{size / 1e6:.0f}" for size in (reading.added_memory, reading.peak_memory))
        self._table.add(work, f"{reading.seconds:.3g}", reading.error, *memory)
        return reading


def many_states(bench: Bench, size: int = _STATES) -> list[Claim]:
    """A large sparse model is reduced in few factorisations, and little else."""
    name = f"heat-2d, {size:,} states"
    reading = bench(f"{name}, tol=1e-4", partial(jobs.reduce_plate, size, 1e-4))
    return [
        Claim(f"{name}: error", reading.error, 1e-4),
        Claim(f"{name}: factorisations", reading.figures["factorisations"], 60),
        Claim(f"{name}: share of the time outside them", reading.figures["outside"], 0.2),
        Claim(f"{name}: peak GB", reading.peak_memory / 1e9, 2),
    ]


def many_samples(method: str, bench: Bench) -> list[Claim]:
    """Time and memory grow no faster than the number of samples."""
    few, many = (
        bench(
            f"{method}, {count:,} samples of iss to 30 states",
            partial(jobs.reduce_samples, partial(jobs.iss, count), 30, method),
        )
        for count in (10_000, 100_000)
    )
    growth = f"{method}, from 10,000 to 100,000 samples: growth of"
    return [
        Claim(f"{method}, 100,000 samples: peak GB", many.peak_memory / 1e9, 1),
        Claim(f"{growth} memory", many.added_memory / max(few.added_memory, 1), 12),
        Claim(f"{growth} time", many.seconds / few.seconds, 15),
    ]


def workers(bench: Bench, size: int = _STATES) -> list[Claim]:
    """A second process nearly halves the time of sampling."""
    one, two = (
        bench(f"sampling heat-2d, {size:,} states, {who}", partial(jobs.sample_plate, size, count))
        for count, who in ((1, "one worker"), (2, "two workers"))
    )
    return [Claim("two workers over one: speed", one.seconds / two.seconds, 1.6, at_least=True)]


def import_time(bench: Bench) -> list[Claim]:
    """Importing mor_fit adds little to importing control and xarray."""
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-c", _IMPORT, cache]
        seconds = min(float(subprocess.check_output(command)) for _ in range(4))
    return [Claim("import mor_fit after control and xarray: seconds", seconds, 0.1)]


CHECKS: dict[str, Callable[[Bench], list[Claim]]] = {
    "many-states": many_states,
    **{
        f"many-samples-{method.replace('_', '-')}": partial(many_samples, method)
        for method in ("loewner", "vf", "rkfit", "block_aaa")
    },
    "workers": workers,
    "import": import_time,
}
