"""Solvers: three ways to compute with the field's Gaussian distribution, behind one interface."""

from .base import Gaussian, Given, Locations, PosteriorFactor, Solver
from .choose import SOLVERS, choose_solver
from .field import Field

__all__ = [
    "SOLVERS",
    "Field",
    "Gaussian",
    "Given",
    "Locations",
    "PosteriorFactor",
    "Solver",
    "choose_solver",
]
