"""How a part or a family declares a parameter."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from .._core.jit import Array
from .priors import Prior

# Parameters by name: numbers, or PyTensor variables when the PyMC model is built.
Values = Mapping[str, Any]


@dataclass(frozen=True)
class Scales:
    """Sizes of things in the data, which the automatic priors and the start values follow.

    Attributes
    ----------
    cell, extent : float
        The shortest and the longest length.
    mean, spread : float
        Of the latent values, in working units.
    covariates, slopes : ndarray, shape (p,)
        The covariates' spreads, and their coefficients by least squares.
    variance : float
        What least squares leaves.
    free_link : bool
        Whether the latent values move with a parameter of the family.
    """

    cell: float
    extent: float
    mean: float
    spread: float
    covariates: Array
    slopes: Array
    variance: float
    free_link: bool = False

    @property
    def length(self) -> float:
        """A length between the shortest and the longest."""
        return math.sqrt(self.cell * self.extent)


@dataclass(frozen=True)
class Parameter:
    """One number of the model. Its checks, PyMC variable, summary and record all come from this.

    Attributes
    ----------
    unit : str
        In terms of ``$length``, ``$step``, and the latent variable's ``$value`` and ``$variance``.
    prior, start
        The automatic prior and the value to search from, or functions of `Scales` that give them.
    signed : bool
        Whether it may be negative.
    degree : int
        Its power of the latent variable's unit: 0, 1 or 2.
    dim, label : str, optional
        The axis and the entry, if it is one of a vector that shares its name.
    """

    name: str
    unit: str
    prior: Prior | Callable[[Scales], Prior]
    start: float | Callable[[Scales], float]
    signed: bool = False
    degree: int = 0
    dim: str | None = None
    label: str | None = None

    def __str__(self) -> str:
        return self.name if self.dim is None else f"{self.name}[{self.label}]"


def scaled(default: Any, scales: Scales) -> Any:
    """Return a parameter's prior or start for some data."""
    return default(scales) if callable(default) else default
