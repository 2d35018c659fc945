"""Names for the array types used in annotations."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

# NumPy's stubs lose the dtype in most linear algebra, so these say it to the reader alone.
Array: TypeAlias = NDArray[Any]
RealArray: TypeAlias = NDArray[Any]
ComplexArray: TypeAlias = NDArray[Any]
