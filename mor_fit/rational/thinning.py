"""A representative part of very many samples."""

from dataclasses import replace

import numpy as np

from mor_fit.common.arrays import Array
from mor_fit.rational.linalg import squared_norms
from mor_fit.rational.problem import Problem

_ENOUGH_SAMPLES = 2**13
_SAMPLES_PER_POLE = 40


def thinned(problem: Problem, among: Array, most: int) -> Array:
    """At most `most` of the samples `among`: half evenly, and half where the values change."""
    if len(among) <= most:
        return among
    steps = np.diff(problem.entries[:, among], axis=1) * problem.weights[among[1:]].T
    # The square root gives a weak resonance a share beside a strong one.
    change = squared_norms(steps) ** 0.25
    density = 1 / len(change) + change / (change.sum() or 1)
    length = np.concatenate([[0], np.cumsum(density)])
    marks = np.searchsorted(length, np.linspace(0, length[-1], most))
    return among[np.unique(np.minimum(marks, len(among) - 1))]


def stand_in(problem: Problem, degree: int) -> Problem:
    """The problem itself or, if it is far larger than the degree needs, a part of it.

    Each sample of the part is weighted to count for those round it.
    """
    count, most = len(problem.points), max(_ENOUGH_SAMPLES, _SAMPLES_PER_POLE * degree)
    if count <= 2 * most:
        return problem
    kept = thinned(problem, np.arange(count), most)
    starts = np.concatenate([[0], (kept[:-1] + kept[1:]) // 2 + 1])
    return replace(
        problem,
        points=problem.points[kept],
        values=problem.values[kept],
        weights=np.sqrt(np.add.reduceat(problem.weights**2, starts)),
        origin=problem.origin[kept],
    )
