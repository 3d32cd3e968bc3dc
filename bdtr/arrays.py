"""Names for the array types used throughout."""

from typing import Any

from numpy.typing import NDArray

# NumPy's stubs lose the dtype in most arithmetic, so the names document more than they check.
Floats = NDArray[Any]
Mask = NDArray[Any]
Indices = NDArray[Any]
# Patient variables by name: numbers as they are, categories as codes, NaN where missing.
Columns = dict[str, Floats]
