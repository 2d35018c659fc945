"""The best controller found for each order, from the lowest up.

What is done for one order does not depend on the order that the caller asked for. So two calls
agree wherever they overlap, and a higher order never does worse than a lower one.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
import os
import numpy as np

from mor_fit.loop.controller import starts
from mor_fit.loop.controller.arguments import Setup
from mor_fit.optimize.feedback.controller import Controller
from mor_fit.optimize.feedback.samples import Grid, Loop
from mor_fit.optimize.feedback.tuning import Tuned, soft_peak, tune

E = lambda n, d: eval(os.environ.get(n, repr(d)))
# The rounds of a race: the soft peak's exponent, the most steps, and how many starts take part. A
# low exponent sees the whole response and finds a good valley; a high one sees only the peaks.
_HEATS = E("HEATS", ((32, 3, 8), (32, 8, 3), (32, 25, 2)))
_FINALS = E("FINALS", ((256, 25), (2048, 25)))
_LEAST_GAIN = E("LG", 3e-4)  # of a step. Convergence is linear, so ten times this may be left over.
_PEAK_ACCURACY = 2e-3  # the drop to a peak's neighbours; the top itself is missed by an eighth
_SAME_LOSS = 1e-4  # two starts this close are taken for the same controller
_GAINS = (0.3, 0.03, 3e-3, -0.03, 3)  # tried on reductions that do not stabilise as they are
_AHEAD = E("AHEAD", 1)


class Search:
    def __init__(self, setup: Setup, grid: Grid) -> None:
        self._setup, self._grid = setup, grid
        self.full = Loop(grid, setup.full)
        self._reductions = starts.Reductions(self.full)
        self._from_full: dict[int, list[Tuned]] = {}
        self._best: dict[int, Loop] = {}

    def candidates(self, order: int) -> Iterator[Loop]:
        """Stable loops with that many states, the best first. Ask for the orders in turn."""
        entrants = list(self._reduced_from_full(order))
        for larger in range(order + 1, min(order + _AHEAD, self.full.controller.order) + 1):
            for tuned in self._reduced_from_full(larger)[:1]:
                smaller = starts.Reductions(tuned.loop).of_order(order)
                entrants += self._race(self._stable(smaller), _HEATS[1:2])[:1]
        grown: list[Loop] = []
        for fewer, grow in (1, starts.with_real_pole), (2, starts.with_pair):
            if (parent := self._best.get(order - fewer)) is not None:
                grown += [Loop(parent.grid, controller) for controller in grow(parent)]
        entrants += self._race(grown, _HEATS[:2], distinct=False)[:2]
        ranked = self._race([tuned.loop for tuned in entrants], _HEATS[2:])
        if E("V", 0):
            print(order, [round(t.value, 4) for t in entrants], [round(t.value, 4) for t in ranked])
        for tuned in ranked:
            yield self._finished(tuned)
            yield tuned.loop

    def accept(self, loop: Loop) -> None:
        self._best[loop.controller.order] = loop

    def _reduced_from_full(self, order: int) -> list[Tuned]:
        if order not in self._from_full:
            reduced = list(self._reductions.of_order(order))
            if order == self.full.controller.order:
                reduced = [self.full.controller]
            loops = self._stable(reduced)
            if not loops and not self._best:
                loops = self._stable(K.times(gain) for K in reduced for gain in _GAINS)
            if not loops and not self._best:
                loops = self._stable(self._stabilised(reduced))
            self._from_full[order] = self._race(loops, _HEATS[:2])[:2]
        return self._from_full[order]

    def _stabilised(self, controllers: list[Controller]) -> Iterator[Controller]:
        if self._setup.plant.source.dense is None:
            return
        plant = self._setup.timebase.to_continuous(self._setup.feedback_plant.matrices).scaled()
        for controller in controllers:
            if (found := starts.stabilised(controller, plant, self.full)) is not None:
                yield found

    def _stable(self, controllers: Iterable[Controller]) -> list[Loop]:
        loops = (Loop(self._grid, controller).if_stable() for controller in controllers)
        return [loop for loop in loops if loop is not None]

    def _race(self, loops: list[Loop], heats, distinct=True) -> list[Tuned]:
        running = [Tuned(loop, soft_peak(loop, heats[0][0])) for loop in loops]
        for exponent, steps, places in heats:
            running = _ranked(running) if distinct else running
            running = [tune(tuned, exponent, steps, _LEAST_GAIN) for tuned in running[:places]]
            distinct = True
        return _ranked(running)

    def _finished(self, tuned: Tuned) -> Loop:
        for exponent, steps in _FINALS:
            tuned = Tuned(tuned.loop.sharpened(_PEAK_ACCURACY), tuned.value, tuned.damping)
            tuned = tune(tuned, exponent, steps, _LEAST_GAIN)
        return tuned.loop


def _ranked(running: list[Tuned]) -> list[Tuned]:
    kept: list[Tuned] = []
    for tuned in sorted(running, key=lambda tuned: tuned.value):
        if not kept or tuned.value > (1 + _SAME_LOSS) * kept[-1].value:
            kept.append(tuned)
    return kept
