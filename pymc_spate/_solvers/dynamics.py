"""The dynamics of a field's Fourier modes, at one set of parameters."""

from typing import NamedTuple, Protocol

from .._core.jit import Array, Indices
from .._core.likelihood import Static
from .._core.spectrum import SPDE, TAU2


class StateSpace(NamedTuple):
    """A Kalman filter's steps over some times, as `_core/spectrum.py` lays them out."""

    dynamics: Array
    rows: Indices
    tau2: float
    static: Static


class Dynamics(Protocol):
    """Anything that can say how the modes evolve between any times."""

    def state_space(self, spde: SPDE, steps: Array) -> StateSpace:
        """Return that over some ``steps``. ``spde`` has the basis and the lengths between them."""


class AdvectionDiffusion(NamedTuple):
    """The SPDE with a constant drift."""

    theta: Array

    def state_space(self, spde: SPDE, steps: Array) -> StateSpace:
        """As `Dynamics.state_space`."""
        theta = self.theta
        return StateSpace(spde.dynamics(theta), spde.rows, theta[TAU2], spde.static(theta))
