"""Where the field meets the data: on a grid, at stations through a basis, or at any points."""

from typing import Any

from .._data.observations import Observations
from .base import Given, Locations, PosteriorFactor, Solver
from .lagrangian import LagrangianSolver
from .spectral import Grid, KalmanLocations, Spectral, Stations
from .vecchia import VecchiaSolver

__all__ = [
    "Given",
    "PosteriorFactor",
    "VecchiaSolver",
    "Locations",
    "Spectral",
    "KalmanLocations",
    "Solver",
    "spectral_support",
]


def spectral_support(data: Observations, *settings: Any) -> Spectral:
    """Return the support that suits some data, given the rest of its attributes."""
    if not data.on_grid:
        return Stations(data, *settings)
    return (Grid if data.lagrangian is None else LagrangianSolver)(data, *settings)
