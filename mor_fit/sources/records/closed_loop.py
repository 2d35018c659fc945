"""The plant in a closed loop, as the ratio of two responses to the reference.

Feedback correlates the plant's input with the noise, but the reference is free of it. So the
responses from the reference to the outputs and to the inputs have no bias, and the plant is their
ratio: the joint input-output method.
"""

import numpy as np

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.sources.records.local_fit import Estimate, adjoint, diagonal, noise_of_misses

# The least ratio of the squared response of the inputs to its variance. The mean of a ratio of
# normal variables is biased by exp(−this), which is under 1%.
_LEAST_CLARITY = 5


def plant_in_loop(
    loop: Estimate, smooth: Estimate, inputs: int
) -> tuple[ComplexArray, RealArray, Array]:
    """The plant's gains and their variances, (N, m, p), and at which frequencies they hold.

    `loop` is the response from the reference to the plant's inputs, and then to its outputs.
    Dividing by a noisy number has a bias, so the ratio is linearised round that of `smooth`, the
    same response with less noise.
    """
    inverse = np.linalg.pinv(smooth.gains[..., :inputs])
    ratio = inverse @ smooth.gains[..., inputs:]
    gains = ratio + inverse @ (loop.gains[..., inputs:] - loop.gains[..., :inputs] @ ratio)
    spread, least = (inverse @ each.spread @ adjoint(inverse) for each in (loop, smooth))
    variances = Estimate(gains, spread, noise_of_misses(ratio, loop.noise)).variances
    doubt = np.sum(diagonal(least) * diagonal(loop.noise)[:, :inputs], axis=1)

    # A weight that depends on a sample's own error would bring the bias back. So all but the
    # reference's power is taken from the neighbours.
    scale = diagonal(loop.spread).min(axis=1)
    variances = _from_neighbours(variances / scale[:, None, None]) * scale[:, None, None]
    return gains, variances, ~(_from_neighbours(doubt) * _LEAST_CLARITY > 1)


def _from_neighbours(values: RealArray) -> RealArray:
    """The geometric mean of the rows on either side of each."""
    roots = np.sqrt(np.pad(values, [(1, 1)] + [(0, 0)] * (values.ndim - 1), mode="reflect"))
    return np.asarray(roots[:-2] * roots[2:])
