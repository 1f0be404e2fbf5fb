"""How a term or a likelihood declares a parameter."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from .._core.jit import Array
from .priors import Prior

# Parameters by name: numbers, or PyTensor variables when the PyMC model is built.
Values = Mapping[str, Any]

_T = TypeVar("_T")


@dataclass(frozen=True)
class Scales:
    """Sizes of things in the data, which the automatic priors and the start values follow."""

    cell: float  # the shortest length
    extent: float  # the longest
    mean: float  # of the latent values, in working units
    spread: float
    covariates: Array  # (p,) their spreads
    slopes: Array  # (p,) their coefficients, by least squares
    variance: float  # what least squares leaves
    spanned_mean: float = 0.0  # the mean, if the coefficients stand in for an intercept
    has_free_transform: bool = False  # whether the latent values move with a parameter
    level: float = 0.0  # the mean of the latent values, even where no intercept stands for it
    coefficients: Array | None = None  # (p, 2) their priors' means and sds, under a link function
    interval: float = 1.0  # as in `Observations`
    slow_drift: float | None = None  # as in `Specification`

    @property
    def length(self) -> float:
        """A length between the shortest and the longest."""
        return math.sqrt(self.cell * self.extent)


@dataclass(frozen=True)
class Parameter:
    """One number of the model. Its checks, PyMC variable, summary and record all come from this."""

    name: str
    # Words, a power of $data, or one or a ratio of $length, $step, the latent $value and $variance.
    unit: str
    prior: Prior | Callable[[Scales], Prior]  # the automatic one
    start: float | Callable[[Scales], float]  # where the search begins
    signed: bool = False  # whether it may be negative
    degree: int = 0  # its power of the latent variable's unit: 0, 1 or 2
    dim: str | None = None  # the axis, if it is one of a vector that shares its name
    label: str | None = None  # its entry on that axis
    within: tuple[float, float] | None = None  # limits that it can never reach

    def __str__(self) -> str:
        return self.name if self.dim is None else f"{self.name}[{self.label}]"

    @property
    def least(self) -> float:
        """The lower bound that its sign sets."""
        return -math.inf if self.signed else 0.0

    def check_fixed(self, values: Array) -> None:
        """Refuse to hold it at or beyond its limits."""
        low, high = self.within or (-math.inf, math.inf)
        if wrong := [value for value in values if not low < value < high]:
            raise ValueError(
                f"fixed[{self.name!r}] must be above {low:g} and below {high:g}, not {wrong[0]:g}."
            )


def scaled(default: _T | Callable[[Scales], _T], scales: Scales) -> _T:
    """Return a parameter's prior or start for some data."""
    return default(scales) if callable(default) else default
