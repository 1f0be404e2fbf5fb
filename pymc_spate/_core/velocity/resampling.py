"""Follow a velocity field from some positions, and read frames between their cells.

Positions have shape (2, n).
"""

import math

import numpy as np
from scipy import ndimage

from ..jit import Array, inlined, kernel

_LONGEST_STRIDE = 1.0  # steps


@inlined
def _between(position: float, count: int) -> tuple[int, int, float]:
    inside = min(max(position, 0.0), count - 1.0)
    low = int(inside)
    return low, min(low + 1, count - 1), inside - low


@inlined
def _velocity(velocity: Array, y: float, x: float) -> tuple[float, float]:
    """Interpolate linearly. Beyond the map, the velocity is that of the nearest edge."""
    (i, k, up), (j, m, right) = _between(y, velocity.shape[1]), _between(x, velocity.shape[2])
    a, b, c, d = (1 - up) * (1 - right), (1 - up) * right, up * (1 - right), up * right
    north = (
        a * velocity[0, i, j]
        + b * velocity[0, i, m]
        + c * velocity[0, k, j]
        + d * velocity[0, k, m]
    )
    return north, a * velocity[1, i, j] + b * velocity[1, i, m] + c * velocity[
        1, k, j
    ] + d * velocity[1, k, m]


@kernel
def traced(flow: Array, positions: Array, time: float) -> Array:
    """Return where parcels are after a time, which may be negative, by the midpoint rule.

    ``flow`` is the velocity field ``v``, shape (2, ny, nx). A stride takes a position ``s`` to
    ``s + stride v(s + stride v(s) / 2)``.
    """
    moved, count = positions.copy(), math.ceil(abs(time) / _LONGEST_STRIDE)
    for _ in range(count):
        stride = time / count
        for i in range(moved.shape[1]):
            y, x = moved[0, i], moved[1, i]
            north, east = _velocity(flow, y, x)
            north, east = _velocity(flow, y + 0.5 * stride * north, x + 0.5 * stride * east)
            moved[0, i], moved[1, i] = y + stride * north, x + stride * east
    return moved


@inlined
def _cubic(t: float) -> tuple[float, float, float, float]:
    """Return the weights of four B-splines, a share ``t`` of the way between the middle two."""
    u = 1.0 - t
    return u * u * u / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - u * u * (1 - u / 2), t * t * t / 6


@inlined
def _four(first: int, count: int) -> tuple[int, int, int, int]:
    if 0 <= first < count - 3:
        return first, first + 1, first + 2, first + 3
    return first % count, (first + 1) % count, (first + 2) % count, (first + 3) % count


@kernel
def spline_at(weights: Array, positions: Array) -> Array:
    """Sum a periodic cubic spline that has these weights, shape (ny, nx)."""
    values = np.empty(positions.shape[1])
    for i in range(len(values)):
        y, x = math.floor(positions[0, i]), math.floor(positions[1, i])
        rows, (j, k, m, n) = _four(y - 1, weights.shape[0]), _four(x - 1, weights.shape[1])
        down, (a, b, c, d), total = _cubic(positions[0, i] - y), _cubic(positions[1, i] - x), 0.0
        for row in range(4):
            r = rows[row]
            along = a * weights[r, j] + b * weights[r, k] + c * weights[r, m] + d * weights[r, n]
            total += down[row] * along
        values[i] = total
    return values


@kernel
def splines_at(weights: Array, positions: Array) -> Array:
    """Return `spline_at` for each of some frames, at positions of shape (T, 2, n)."""
    values = np.empty((len(weights), positions.shape[2]))
    for t in range(len(weights)):
        frame = spline_at(weights[t], positions[t])
        for i in range(len(frame)):
            values[t, i] = frame[i]
    return values


@kernel
def splines_at_vjp(weights: Array, positions: Array, d_values: Array) -> Array:
    """Return the gradient of `splines_at` in the weights."""
    d_weights = np.zeros(weights.shape)
    for t in range(len(weights)):
        for i in range(positions.shape[2]):
            y, x = math.floor(positions[t, 0, i]), math.floor(positions[t, 1, i])
            rows, columns = _four(y - 1, weights.shape[1]), _four(x - 1, weights.shape[2])
            down, along = _cubic(positions[t, 0, i] - y), _cubic(positions[t, 1, i] - x)
            for j in range(4):
                for k in range(4):
                    d_weights[t, rows[j], columns[k]] += down[j] * along[k] * d_values[t, i]
    return d_weights


def periodic_filter(count: int) -> Array:
    """Return the matrix that turns values along a periodic axis into their spline's weights."""
    return ndimage.spline_filter1d(np.eye(count), axis=0, mode="grid-wrap")


def spline_gain(radians: Array) -> Array:
    """Return the factor by which a cubic spline damps its weights' waves, of so much a cell."""
    return (2 + np.cos(radians)) / 3


def cells_of(shape: tuple[int, ...]) -> Array:
    """Return the position of every cell."""
    return np.indices(shape, dtype=float).reshape(2, -1)


def filled(values: Array) -> Array:
    """Fill each frame's NaN with the nearest value."""
    result = np.zeros(values.shape)
    for frame, out in zip(values, result, strict=True):
        if not (gaps := np.isnan(frame)).any():
            out[:] = frame
        elif not gaps.all():
            at = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
            out[:] = frame[tuple(at)]
    return result


class Surface:
    """A frame with edges and gaps, to be read anywhere."""

    MARGIN = 2

    def __init__(self, frame: Array) -> None:
        self.known = np.pad(~np.isnan(frame), 1)
        wider = np.pad(filled(frame[None])[0], self.MARGIN, "edge")
        self.weights = ndimage.spline_filter(wider, mode="mirror")

    @classmethod
    def filter(cls, count: int) -> Array:
        """Return the matrix that turns values along one axis into the weights."""
        wider = np.pad(np.eye(count), ((cls.MARGIN,), (0,)), "edge")
        return ndimage.spline_filter1d(wider, axis=0, mode="mirror")

    def at(self, positions: Array) -> Array:
        """Interpolate, with NaN where the nearest cell is a gap or is off the map."""
        last = np.array(self.known.shape)[:, None] - 1
        nearest = np.clip(positions + 1.5, 0, last).astype(np.intp)
        values = spline_at(self.weights, positions + self.MARGIN)
        return np.where(self.known[nearest[0], nearest[1]], values, np.nan)
