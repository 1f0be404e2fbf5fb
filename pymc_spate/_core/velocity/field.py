"""A steady velocity field, and its Lagrangian frame.

The field has a constant drift, ``mean``, in a frame that the rest of the velocity carries along.
With ``X(s, t)`` the position after a time ``t`` of the parcel that starts at ``s``, and ``lag`` the
time until an *anchor*,

    on the map   = X(in the frame + lag mean, -lag)
    in the frame = X(on the map, lag) - lag mean

The frame lies on the map at the anchor, and is strained more the further one goes from it. So a
long record is cut into runs, each anchored at its end, which the model takes as independent.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..jit import Array
from .resampling import traced

_MOST_STRAIN = 0.5
_SHORTEST_RUN = 5
_LONGEST_RUN = 50
_OF_A_PERIOD = 0.6  # the map's share of the longest cosine's half period


def cosines(count: int, size: int) -> tuple[Array, Array]:
    """Return smooth functions along an axis, shape (size, count), and their radians a cell.

    They lie on a longer interval, so that a velocity may have any slope at the edges.
    """
    radians = np.pi * _OF_A_PERIOD / size * np.arange(count, dtype=float)
    positions = np.arange(size) + 0.5 + size * (1 / _OF_A_PERIOD - 1) / 2
    return np.cos(np.outer(positions, radians)), radians


@dataclass(frozen=True, eq=False)
class VelocityField:
    """A velocity field, shape (2, ny, nx), in cells per step.

    ``mean`` is the constant drift that the field keeps, and ``span`` the steps in a run. The
    velocity's error is ``factor``, shape (r, 2, ky, kx), times standard normals, on the `cosines`
    of each axis. In a forecast, the drift also has an error of ``wander`` times its speed along
    each axis.
    """

    velocity: Array
    mean: Array
    span: float
    factor: Array = field(default_factory=lambda: np.empty((0, 2, 1, 1)))
    wander: float = 0.0

    @classmethod
    def of(cls, velocity: Array, weights: Array, **rest: Any) -> "VelocityField":
        """Find the mean and the span. ``weights``, shape (ny, nx), say where velocity matters."""
        weights = weights / weights.sum()
        mean = np.tensordot(velocity, weights)
        strain = math.sqrt(np.sum(np.square(np.gradient(velocity, axis=(1, 2))) * weights))
        # A frame keeps the map's outline, so what is carried across that is lost to it.
        sides = np.array(weights.shape)[:, None, None]
        lost = 4 * math.sqrt(np.sum(((velocity - mean[:, None, None]) / sides) ** 2 * weights))
        span = _MOST_STRAIN / max(strain, lost, _MOST_STRAIN / _LONGEST_RUN)
        steps = float(max(int(span), _SHORTEST_RUN))
        return cls(np.ascontiguousarray(velocity), mean, steps, **rest)

    def on_cells(self, coefs: Array) -> Array:
        """Sum the cosines, for coefficients of shape (..., ky, kx)."""
        rows, columns = map(cosines, self.factor.shape[2:], self.velocity.shape[1:])
        return rows[0] @ coefs @ columns[0].T

    @property
    def sd(self) -> Array:
        """The velocity's standard error, shape (2, ny, nx)."""
        return np.sqrt(sum((self.on_cells(coefs) ** 2 for coefs in self.factor), 0 * self.velocity))

    @property
    def wander_sd(self) -> float:
        """The standard deviation of the drift's further error in a forecast."""
        return self.wander * float(np.hypot(*self.mean))

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw a velocity field to forecast with."""
        coefs = np.tensordot(rng.standard_normal(len(self.factor)), self.factor, 1)
        return self.velocity + self.on_cells(coefs) + rng.normal(0, self.wander_sd, (2, 1, 1))

    def lags(self, ages: Array) -> Array:
        """Return the steps until the anchor, for times that are so many steps before the last."""
        return ages - self.span * np.floor(np.maximum(ages, 0) / self.span + 1e-9)

    def to_map(self, positions: Array, lag: float) -> Array:
        """Return where positions of the frame lie on the map, so long before its anchor."""
        return traced(self.velocity, positions + lag * self.mean[:, None], -lag)

    def to_frame(self, positions: Array, lag: float) -> Array:
        """Undo `to_map`."""
        return traced(self.velocity, positions, lag) - lag * self.mean[:, None]
