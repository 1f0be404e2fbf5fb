"""Type aliases for the arrays whose dtype depends on the user's data."""

from typing import Any

from numpy.typing import NDArray

Column = NDArray[Any]  # labels or values: numbers of any precision, text or dates
Times = NDArray[Any]  # dates (NumPy's or cftime's), durations or numbers
