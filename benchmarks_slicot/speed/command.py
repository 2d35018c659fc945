"""Choosing and running the rows."""

import argparse
import os
import platform
import time
from importlib.metadata import PackageNotFoundError, version

from benchmarks_slicot import peers
from benchmarks_slicot.report import chosen, print_claims
from benchmarks_slicot.speed import races, scale

_ROWS = [*races.RACES, *scale.CHECKS]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"{', '.join(_ROWS)} (default: all)")
    parser.add_argument(
        "--threads", type=int, default=1, help="BLAS threads allowed to each side (default: 1)"
    )
    parser.add_argument(
        "--cpu-time",
        action="store_true",
        help="time the rows that have a peer by CPU time, which varies less on a busy machine",
    )


def run(args: argparse.Namespace) -> int:
    """Print the tables as Markdown."""
    if args.threads < 1:
        raise ValueError(f"--threads must be at least 1, not {args.threads}.")
    rows = chosen(args.rows, _ROWS, "row")
    to_race = [races.RACES[row] for row in rows if row in races.RACES]
    if any(race.peer == "pyMOR" for race in to_race):
        peers.require("pymor", "pyMOR")
    print(_conditions(args.threads))
    clock = time.process_time if args.cpu_time else time.perf_counter
    claims = races.run(to_race, args.threads, clock) if to_race else []
    checks, bench = (
        [scale.CHECKS[row] for row in rows if row in scale.CHECKS],
        scale.Bench(args.threads),
    )
    print_claims(claims + [claim for check in checks for claim in check(bench)])
    return 0


def _conditions(threads: int) -> str:
    libraries = ("numpy", "scipy", "control", "slycot", "pymor", "scikit-rf")
    versions = ", ".join(filter(None, map(_with_version, libraries)))
    return (
        f"{platform.system()} on {platform.machine()}, {os.cpu_count()} cores, BLAS threads: "
        f"{threads}. Python {platform.python_version()}, {versions}."
    )


def _with_version(distribution: str) -> str | None:
    try:
        return f"{distribution} {version(distribution)}"
    except PackageNotFoundError:
        return None
