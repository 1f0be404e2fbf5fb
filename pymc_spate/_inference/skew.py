"""Mend a Gaussian, by following the posterior out along each of its loosely known axes.

In whitened coordinates ``x``, a draw is the sum over the axes of ``curve_i(e_i)``, for standard
normals ``e``. Along its own axis, a curve gives the quantiles of the posterior's profile, so a long
tail is stretched and a cliff is never crossed. Along the later axes it follows the ridge. That map
is triangular, so its density is known, and importance weights can check it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from .._core.jit import Array
from .importance import Resampled
from .optimise import LogDensity

_SCORES = np.linspace(-4.0, 4.0, 33)  # of ``e``, at which the curves are tabulated
# A profile is followed from so many standard deviations out, until it has dropped so many nats.
_FIRST, _FAR_ENOUGH, _TOO_FAR = 1.4, 3.0, 10.0
_MOST_NODES = 7


class _Node(NamedTuple):
    """A point of the ridge, and how far the log density there is below that at the mode."""

    distance: float
    drop: float
    aside: Array  # along the later axes


@dataclass(frozen=True)
class Skewed:
    """Whitened draws. The first axes have ``curves``, shape (axis, score, x)."""

    curves: Array
    scores: Resampled | None = None  # the ``e``, if they are not standard normals

    def place(self, normals: Array) -> tuple[Array, Array]:
        """Return the points that some ``e`` give, shape (n, x), and the map's log-determinant."""
        x, log_det = normals.copy(), np.zeros(len(normals))
        x[:, : len(self.curves)] = 0.0
        for axis, curve in enumerate(self.curves):
            at = (normals[:, axis] - _SCORES[0]) / (_SCORES[1] - _SCORES[0])
            left = np.floor(at).astype(int).clip(0, len(_SCORES) - 2)
            rise = curve[left + 1] - curve[left]
            x += curve[left] + (at - left)[:, None] * rise
            log_det += np.log(rise[:, axis])
        return x, log_det

    def width(self, size: int) -> int:
        """Return the number of standard normals that one point of some size takes."""
        return size if self.scores is None else size + 1

    def of(self, normals: Array) -> Array:
        """Return the points that standard normals give, from shape (n, `width`)."""
        return self.place(normals if self.scores is None else self.scores.draw(normals))[0]

    def draw(self, count: int, size: int, rng: np.random.Generator) -> Array:
        """Return so many points."""
        return self.of(rng.standard_normal((count, self.width(size))))


def skewed(density: LogDensity, size: int, count: int, least: Array) -> Skewed:
    """Follow a whitened density, whose mode is at zero, along the first ``count`` of its axes.

    None is followed below its entry in ``least``.
    """
    top, slope = density(np.zeros(size))
    curves = np.empty((count, len(_SCORES), size))
    for axis in range(count):
        below = _ridge(density, top, slope, axis, -1.0, -least[axis])
        above = _ridge(density, top, slope, axis, 1.0, math.inf)
        curves[axis] = _curve(
            [*below[::-1], _Node(0.0, 0.0, np.zeros(size)), *above], axis, least[axis]
        )
    return Skewed(curves)


def _ridge(
    density: LogDensity, top: float, slope: Array, axis: int, sign: float, limit: float
) -> list[_Node]:
    """Return nodes on one side of the mode, in order. Each has a Newton step toward the ridge."""
    size = len(slope)
    nodes: list[_Node] = []
    good, reach = _Node(0.0, 0.0, np.zeros(size)), math.inf
    distance, limit = _FIRST, 0.95 * limit
    while len(nodes) < _MOST_NODES and (distance := min(distance, limit)) > abs(good.distance):
        x = good.aside.copy()
        if good.distance:
            x *= min(distance / abs(good.distance), 2.0) ** 2
        x[axis] = sign * distance
        logp, gradient = density(x)
        rise = np.where(np.arange(size) > axis, gradient - slope, 0.0)
        step = rise / max(1.0, float(np.linalg.norm(rise)) / distance)
        drop = top + float(slope @ x) - logp if math.isfinite(logp) else 1e3
        drop = max(drop - 0.5 * float(step @ step), drop / 2, good.drop + 0.02)
        x[axis] = 0.0
        if drop > _TOO_FAR:
            nodes.append(_Node(sign * distance, drop, good.aside))
            reach = distance
        else:
            nodes.append(good := _Node(sign * distance, drop, x + step))
            if drop > _FAR_ENOUGH:
                break
        distance = 2 * distance if reach == math.inf else (abs(good.distance) + reach) / 2
    return sorted(nodes, key=lambda node: abs(node.distance))


def _curve(nodes: list[_Node], axis: int, least: float) -> Array:
    """Return the points of a ridge at the quantiles of its profile, shape (score, x)."""
    distances, drops, asides = map(np.array, zip(*nodes, strict=True))
    # A Gaussian's signed root of twice the drop is a straight line, so that is interpolated.
    roots = np.sign(distances) * np.sqrt(2 * drops)
    ends = distances[[0, -1]] * np.maximum(5 / np.abs(roots[[0, -1]]).clip(min=1.0), 1.01)
    ends[0] = min(ends[0], -1e-9)
    end_roots = ends * [roots[0] / distances[0] if distances[0] else 1.0, roots[-1] / distances[-1]]
    root = PchipInterpolator(
        np.r_[ends[0], distances, ends[1]], np.r_[end_roots[0], roots, end_roots[1]]
    )
    grid = np.linspace(max(ends[0], least), ends[1], 2000)
    mass = np.cumsum(np.exp(-0.5 * root((grid[1:] + grid[:-1]) / 2) ** 2))
    along = np.interp(special.ndtr(_SCORES), np.r_[0.0, mass / mass[-1]], grid)
    curve = np.column_stack([np.interp(along, distances, aside) for aside in asides.T])
    curve[:, axis] = along
    return curve
