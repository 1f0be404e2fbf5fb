"""What the families of whole numbers share."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import special
from scipy.stats.distributions import rv_frozen

from ..._core.jit import Array, Mask
from ..parameters import Values
from .non_gaussian import IF_NEGATIVE, NonGaussian


class Counts(NonGaussian):
    """Data that is 0, 1, 2 and so on."""

    if_fraction: ClassVar[str] = (
        "For counts per unit of effort, give the counts, and the logarithm of the effort as "
        "offset=. For amounts, use family='tweedie'."
    )

    @abstractmethod
    def distribution(self, w: Array, p: Values) -> rv_frozen:
        """Return SciPy's distribution of the values."""

    @classmethod
    def read(cls, y: Array, threshold: float | None) -> Array:
        """Take what arithmetic or single precision has moved off a whole number as that number."""
        whole = np.rint(y) + 0.0  # which has no negative zero
        is_near = np.abs(y - whole) <= 3e-7 * np.abs(whole) + 1e-12
        return np.where(is_near, whole, y)

    @cached_property
    def log_factorials(self) -> Array:
        """Those of the values."""
        return special.gammaln(self.values + 1)

    def ranks(self, w: Array, p: Values) -> tuple[Array, Array]:
        counts = self.distribution(w, p)
        return counts.cdf(self.values - 1), counts.cdf(self.values)

    def impossible(self) -> Iterator[tuple[Mask, str, str]]:
        yield self.y < 0, "a negative count", IF_NEGATIVE
        yield self.y % 1 > 0, "a fraction", self.if_fraction
