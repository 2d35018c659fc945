"""Choosing the examples, and printing our figures beside the published ones."""

import argparse
from collections.abc import Iterable, Mapping
from pathlib import Path

from benchmarks_slicot.paper import experiments, published
from benchmarks_slicot.paper.examples import EXAMPLES, Example
from benchmarks_slicot.paper.experiments import METHODS, Method
from benchmarks_slicot.report import Table, chosen, picture_path, ratio

_KEYS = {name.lower().replace(" ", "-"): name for name in METHODS}
_NAME_WIDTH = max(map(len, METHODS))
_HIGHEST_ORDER = 90  # the published orders go up to 86
# The paper has no table for these, and its text speaks of these orders.
_OTHER_DEGREES = {"toy-symmetric": (5, 6, 8), "toy-nonsymmetric": (5, 8), "noisy-scalar": (2, 5)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "examples", nargs="*", metavar="EXAMPLE", help=f"{', '.join(EXAMPLES)} (default: all)"
    )
    parser.add_argument(
        "--methods", nargs="+", default=[], metavar="METHOD", help=f"only these: {', '.join(_KEYS)}"
    )
    parser.add_argument(
        "--seeds",
        type=int,
        default=experiments.SEEDS,
        help="draws over which a random method's median is taken (default: %(default)s)",
    )
    parser.add_argument(
        "--plot",
        type=picture_path,
        default="paper.png",
        help="where to write the curves (default: paper.png)",
    )
    parser.add_argument(
        "--no-plot", action="store_true", help="skip the curves, which take most of the time"
    )


def run(args: argparse.Namespace) -> int:
    """Print the tables as Markdown, and draw the curves."""
    if args.seeds < 1:
        raise ValueError(f"--seeds must be at least 1, not {args.seeds}.")
    methods = {_KEYS[key]: METHODS[_KEYS[key]] for key in chosen(args.methods, _KEYS, "method")}
    # All are loaded first, so that a missing file is reported before the work.
    examples = {name: EXAMPLES[name]() for name in chosen(args.examples, EXAMPLES, "paper example")}
    for name, example in examples.items():
        print(f"## {example.title[0].upper()}{example.title[1:]}")
        _print_errors(name, example, methods, args.seeds)
        if name == "overhead-line":
            _print_orders(example, methods, args.seeds)
        print(flush=True)
    if not args.no_plot:
        _draw(examples.values(), methods, args.seeds, args.plot)
    return 0


def _draw(
    examples: Iterable[Example], methods: Mapping[str, Method], seeds: int, path: Path
) -> None:
    from benchmarks_slicot.paper.plot import draw

    print(f"Drawing the curves to {path}.", flush=True)
    curves = {
        example.title: {name: experiments.curve(example, m, seeds) for name, m in methods.items()}
        for example in examples
    }
    draw(curves, path)


def _print_errors(name: str, example: Example, methods: Mapping[str, Method], seeds: int) -> None:
    theirs = published.RMSE.get(name)
    beside = ["published", "ratio"] if theirs else []
    headers = "method", "d", "states", "RMSE", *beside, "fit, ms", "evaluate, ms"
    table = Table(*headers, first_width=_NAME_WIDTH)
    for label, method in methods.items():
        for k, order in enumerate(_OTHER_DEGREES.get(name, published.DEGREES)):
            error = experiments.rmse(example, method, order, seeds)
            compared = [theirs[label][k], ratio(error / theirs[label][k])] if theirs else []
            times = (f"{1e3 * t:.1f}" for t in experiments.seconds(example, method, order))
            states = order * method.states_per_order(*example.values.shape[1:])
            table.add(label, order, states, error, *compared, *times)


def _print_orders(example: Example, methods: Mapping[str, Method], seeds: int) -> None:
    print("\nThe lowest order that reaches each RMSE, with the published order in brackets:")
    tolerances = published.TOLERANCES
    table = Table("method", *(f"{tol:.0e}" for tol in tolerances), first_width=_NAME_WIDTH)
    for label, method in methods.items():
        ours = experiments.orders_needed(example, method, tolerances, _HIGHEST_ORDER, seeds)
        pairs = zip(ours, published.ORDERS[label], strict=True)
        table.add(label, *("{} ({})".format(*("-" if d is None else d for d in p)) for p in pairs))
