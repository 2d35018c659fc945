"""The rows in which mor-fit and a peer do the same work."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from benchmarks_slicot import peers
from benchmarks_slicot.report import Claim, Table
from benchmarks_slicot.speed import jobs
from benchmarks_slicot.speed.timing import Clock, Job, Reading, measure
from mor_fit import rational

_ROUNDING = 1e-10  # errors below this count as equal
_AS_ACCURATE = 1.05


class Race(NamedTuple):
    """Two ways to do one piece of work, and how many times faster ours is meant to be."""

    work: str
    peer: str
    target: float
    ours: Callable[[], Job]
    theirs: Callable[[], Job]
    memory_limit: float | None = None  # in GB


def _loewner(kind: str, directions: str) -> Race:
    ours = partial(jobs.loewner, 20, tangential=directions == "random")
    theirs = partial(jobs.pymor_loewner, 20, directions)
    return Race(f"Loewner, {kind}, iss, 20 states", "pyMOR", 25, ours, theirs)


def _vector_fit(title: str, data: jobs.Data, poles: int, target: float) -> Race:
    ours, theirs = partial(jobs.vector_fit, data, poles), partial(jobs.skrf_fit, data, poles)
    return Race(f"VF, {title}, {poles} poles", "scikit-rf", target, ours, theirs)


def _block_aaa(count: int, degree: int, target: float) -> Race:
    ours = partial(jobs.block_aaa, rational.block_aaa, count, degree)
    theirs = partial(jobs.block_aaa, peers.plain_block_aaa, count, degree)
    return Race(f"block-AAA, {count:,} points, d = {degree}", "plain SVD", target, ours, theirs)


def _scalar_aaa(count: int, target: float) -> Race:
    ours = partial(jobs.scalar_aaa, rational.aaa, count, 39)
    theirs = partial(jobs.scalar_aaa, peers.scipy_aaa, count, 40)
    return Race(f"AAA, {count:,} points, 40 terms", "SciPy", target, ours, theirs)


def _sampling(name: str) -> Race:
    ours, theirs = (partial(jobs.sampling, name, ours) for ours in (True, False))
    return Race(f"sampling {name}, 1,000 points", "control", 3, ours, theirs)


def _sparse(states: int) -> Race:
    ours, theirs = (partial(job, states, 10) for job in (jobs.reduce_sparse, jobs.pymor_truncation))
    return Race(f"reduce(heat-2d, 10), {states:,} states", "pyMOR", 1, ours, theirs)


RACES = {
    "loewner": _loewner("full blocks", "full"),
    "loewner-tangential": _loewner("tangential", "random"),
    "vf": _vector_fit("iss", jobs.iss, 20, 5),
    "vf-ports": _vector_fit("32 x 32", jobs.many_ports, 40, 20),
    "vf-ports-noisy": _vector_fit("32 x 32 with noise", partial(jobs.many_ports, 1e-3), 40, 20),
    "block-aaa": _block_aaa(400, 20, 2),
    "block-aaa-large": _block_aaa(4000, 40, 4),
    "aaa": _scalar_aaa(400, 1),
    "aaa-large": _scalar_aaa(10_000, 3),
    "sample-iss": _sampling("iss"),
    "sample-beam": _sampling("beam"),
    "reduce-iss": Race(
        "reduce(iss, 20)",
        "pyMOR",
        1,
        partial(jobs.reduce_model, "iss", 20),
        partial(jobs.pymor_loewner, 20, "full", whole_axis=True),
    ),
    "reduce-heat": _sparse(2_500),
    "reduce-heat-large": _sparse(40_000),
    "reduce-ports": Race(
        "reduce(32 x 32 samples, 60)",
        "scikit-rf",
        1,
        partial(jobs.reduce_samples, jobs.many_ports, 60),
        partial(jobs.skrf_fit, jobs.many_ports, 40),
        memory_limit=2,
    ),
}


def run(races: Sequence[Race], threads: int, clock: Clock) -> list[Claim]:
    """Print the table. Return the claims that it does not show."""
    headers = "seconds", "peer's seconds", "faster by", "error", "peer's error", "MB", "peer's MB"
    width = max(len(race.work) for race in races)
    table = Table("work", "peer", *headers, "target", "met".rjust(17), first_width=width)
    claims = []
    for race in races:
        theirs, ours = (measure(side, threads, clock) for side in (race.theirs, race.ours))
        seconds = f"{ours.seconds:.3g}", f"{theirs.seconds:.3g}"
        speedup = theirs.seconds / ours.seconds
        memory = (f"{side.added_memory / 1e6:.0f}" for side in (ours, theirs))
        cells = *seconds, f"{speedup:.3g}", ours.error, theirs.error, *memory, f"{race.target:g}"
        table.add(race.work, race.peer, *cells, verdict(ours, theirs, race.target))
        if race.memory_limit:
            claims.append(Claim(f"{race.work}: peak GB", ours.peak_memory / 1e9, race.memory_limit))
    return claims


def verdict(ours: Reading, theirs: Reading, target: float) -> str:
    """Whether ours is fast enough, at equal or better accuracy."""
    if theirs.seconds < target * ours.seconds:
        return "NO: too slow"
    accurate = ours.error <= max(_AS_ACCURATE * theirs.error, _ROUNDING)
    return "yes" if accurate else "NO: less accurate"
