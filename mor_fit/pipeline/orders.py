"""The search for the fewest states that are good enough."""

from collections.abc import Callable
from functools import cache


def fewest(accepts: Callable[[int], bool], low: int, high: int) -> int:
    """The least order in [low, high] that is accepted, or `high`, searching upwards from `low`.

    Steps double and then halve. States come in pairs, so an odd order can fail above an even one
    that passes: the order two below the answer is tried as well.
    """
    accepts = cache(accepts)
    failed, passed, step = low - 1, low, 1
    while passed < high and not accepts(passed):
        failed, passed, step = passed, min(high, passed + step), 2 * step
    return _bisected(accepts, failed, passed, low)


def fewest_below(accepts: Callable[[int], bool], low: int, passed: int) -> int:
    """The same, searching downwards from an order that is known to be accepted."""
    accepts = cache(accepts)
    step = 1
    while passed - step >= low and accepts(passed - step):
        passed, step = passed - step, 2 * step
    return _bisected(accepts, max(low - 1, passed - step), passed, low)


def _bisected(accepts: Callable[[int], bool], failed: int, passed: int, low: int) -> int:
    while passed - failed > 1:
        middle = (failed + passed) // 2
        failed, passed = (failed, middle) if accepts(middle) else (middle, passed)
    if passed - 2 >= low and accepts(passed - 2):
        return fewest_below(accepts, low, passed - 2)
    return passed
