"""Cutting a close fit to a given number of states, in each of the ways that suit the target."""

from functools import cached_property

import numpy as np

from mor_fit.lti.state_space import Realization
from mor_fit.optimize.balancing import Balanced, balance, balance_on_samples
from mor_fit.optimize.hankel import hankel_approximation
from mor_fit.optimize.pins import pinned
from mor_fit.optimize.residues import refit_outputs
from mor_fit.optimize.stability import is_stable, with_admissible_poles
from mor_fit.optimize.target import Target


class Truncations:
    """A close fit, balanced once, from which models of any order are cut."""

    def __init__(self, fit: Realization, target: Target, stable: bool) -> None:
        self.fit, self.target, self.stable = fit, target, stable
        self._cuts: dict[int, list[tuple[float, Realization]]] = {}

    @cached_property
    def balanced(self) -> Balanced:
        return balance(self.fit)

    @cached_property
    def _balanced_on_samples(self) -> Balanced:
        return balance_on_samples(self.fit, self.target)

    def best(self, order: int) -> Realization:
        return self._ranked(order)[0][1]

    def error(self, order: int) -> float:
        return self._ranked(order)[0][0]

    def starts(self, order: int) -> list[Realization]:
        """Models to optimise from. They often lie in different basins."""
        starts = [system for _, system in self._ranked(order)]
        if self.target.peak and self.target.weighting.is_uniform and order:
            leading = 2 * order + 20  # further states hardly move the result
            close = Balanced(self.balanced.truncated(leading), self.balanced.values[:leading])
            nearest = hankel_approximation(close, order) if is_stable(close.system) else None
            if nearest is not None and nearest.order <= order:  # rounding can give it more
                starts.append(self.admitted(nearest, order))
        return starts

    def admitted(self, system: Realization, order: int) -> Realization:
        """The system with exactly `order` states, admissible poles, and the pins met."""
        moved = with_admissible_poles(system, self.target.reach, self.stable)
        if moved is system and system.order == order and self.target.is_plain:
            return pinned(system, self.target.pins)
        padded = _padded(moved, order, self.target)
        choices = [refit_outputs(padded, self.target), pinned(padded, self.target.pins)]
        return min(choices, key=self.target.error)

    def _ranked(self, order: int) -> list[tuple[float, Realization]]:
        if order not in self._cuts:
            cuts = [self.balanced.truncated(order)]
            if any(pin.point == 0 for pin in self.target.pins):
                cuts.append(self.balanced.residualized(order))
            if not self.target.is_plain:
                cuts.append(self._balanced_on_samples.truncated(order))
            if not self.target.peak and self.target.is_plain:
                cuts.append(self.balanced.by_energy().truncated(order))
            systems = [self.admitted(cut, order) for cut in cuts]
            scored = [(self.target.error(system), system) for system in systems]
            self._cuts[order] = sorted(scored, key=lambda pair: pair[0])
        return self._cuts[order]


def _padded(system: Realization, order: int, target: Target) -> Realization:
    """Idle real poles across the band, for a fit that has fewer states than were asked for."""
    missing, (p, m) = order - system.order, target.shape
    if missing <= 0:
        return system
    rates = np.geomspace(*target.reach, missing + 2)[1:-1] * np.linspace(1.01, 1.1, missing)
    B = np.sqrt(rates)[:, None] * np.eye(m)[np.arange(missing) % m]
    return system.plus(Realization(-np.diag(rates), B, np.zeros((p, missing)), np.zeros((p, m))))
