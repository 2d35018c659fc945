"""Matrix products that keep their digits when the terms cancel, for iterative refinement."""

from typing import Any

import numpy as np
import scipy.sparse

from mor_fit.common.arrays import Array, RealArray


class AccurateProduct:
    """Multiplies by a real matrix with some six more digits than `@` keeps.

    Both factors are split so that the product of their leading parts is exact in float64
    (the scheme of Ozaki, Ogita, Oishi and Rump). Unlike long double, that is fast and portable.
    """

    def __init__(self, matrix: Any) -> None:
        self._bits = (52 - int(matrix.shape[1]).bit_length()) // 2
        if scipy.sparse.issparse(matrix):
            self._high = scipy.sparse.coo_array(matrix, copy=True)
            peaks = abs(self._high).max(axis=1).toarray().ravel()
            self._high.data = self._leading(self._high.data, peaks[self._high.row])
        else:
            self._high = self._leading(matrix, np.abs(matrix).max(axis=1, keepdims=True, initial=0))
        self._low = matrix - self._high

    def __call__(self, block: Array) -> Array:
        """The matrix times `block`, which may be complex."""
        flat = np.ascontiguousarray(block).view(float)
        high = self._leading(flat, np.abs(flat).max(axis=0, initial=0))
        product = self._high @ high + (self._high @ (flat - high) + self._low @ flat)
        return np.ascontiguousarray(product).view(block.dtype)

    def _leading(self, values: RealArray, peaks: RealArray) -> RealArray:
        """`values` rounded to a few bits below their `peaks`."""
        shift = self._bits - np.frexp(peaks)[1]
        return np.ldexp(np.round(np.ldexp(values, shift)), -shift)
