"""``python -m benchmarks_slicot``: the benchmark commands."""

import argparse
import io
import sys
from collections.abc import Sequence

from benchmarks_slicot import compare, controller, delay, loops, measured, passive, records
from benchmarks_slicot.accuracy import command as accuracy
from benchmarks_slicot.paper import command as paper
from benchmarks_slicot.peers import MissingPeerError
from benchmarks_slicot.speed import command as speed

_COMMANDS = {
    "compare": (compare, "reduce one model by each method and by balred, and draw the Bode plot"),
    "paper": (paper, "rerun the paper's experiments beside its published figures"),
    "accuracy": (accuracy, "measure accuracy beside balred, pyMOR and scikit-rf"),
    "measured": (measured, "fit half of each measured sweep, beside scikit-rf's auto_fit"),
    "delay": (delay, "estimate dead times, beside fits that do without them"),
    "records": (records, "fit time records, beside output-error fits and Welch's estimate"),
    "passive": (passive, "make passive models, beside pyMOR's and scikit-rf's"),
    "loops": (loops, "count the stable loops on public plants that check_loop certifies"),
    "controller": (controller, "reduce the four-disk controller, beside balred and SB16AD"),
    "speed": (speed, "measure time and memory beside the peers"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks_slicot", description="Measure mor-fit on benchmark models."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (module, purpose) in _COMMANDS.items():
        module.add_arguments(commands.add_parser(name, help=purpose, description=purpose))
    args = parser.parse_args(argv)
    try:
        return int(_COMMANDS[args.command][0].run(args))
    except (ValueError, OSError, MissingPeerError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    if isinstance(sys.stdout, io.TextIOWrapper):  # a path may have letters that its encoding lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.exit(main())
