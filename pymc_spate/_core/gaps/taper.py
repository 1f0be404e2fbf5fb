"""A preconditioner for any missing cells: the covariance, faded toward the observed cells.

Beside an observed cell, a missing one has little of its variance left, and none at large scales.
The plain covariance overstates those by orders of magnitude, and takes 2 to 6 times the iterations.

With ``C`` the covariance, whose memory is cut to about the record's length, the preconditioner is

    W C W + 1.5 conditional I,    W = diag(shrink min(depths / fade, 1))

A cell's depth is its distance from the nearest observed one in its frame. ``conditional`` is about
a cell's variance given all others, and ``fade`` grows as ``sqrt(variance / conditional)``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..jit import Array, Mask, inner_kernel
from ..orders import order_of
from .products import GridProducts

_DEEPEST = 64  # cells
_SHORTEST = 30  # frames. A shorter record still needs that much memory, for its large scales


def _depths(frame: Mask) -> Array:
    """Return each cell's distance from the nearest observed one, on a periodic grid."""
    if frame.all() or not frame.any():
        return _DEEPEST * frame.astype("f4")
    reach = _DEEPEST if ndimage.minimum_filter(frame, 7, mode="wrap").any() else 5
    ny, nx = frame.shape
    dy, dx = (min(n // 2 + 1, reach) for n in frame.shape)
    depths = ndimage.distance_transform_edt(np.pad(frame, ((dy, dy), (dx, dx)), "wrap"))
    return depths[dy : dy + ny, dx : dx + nx].clip(max=_DEEPEST).astype(np.float32)


@inner_kernel
def _weigh(out: Array, weights: Array, values: Array, white: float, residual: Array) -> None:
    """Write ``weights * values + white * residual``."""
    for t in range(len(out)):
        weight = weights[min(t, len(weights) - 1)]
        for i in range(len(weight)):
            out[t, i] = weight[i] * values[t, i] + white * residual[t, i]


@dataclass(frozen=True, eq=False)
class Taper:
    """The missing cells' depths, shape (T, ny, nx), or (1, ny, nx) if those never change."""

    depths: Array

    cost = 2.5  # of an iteration, in products with the precision

    @classmethod
    def of(cls, missing: Mask) -> Taper:
        """Return the preconditioner of a mask, for any parameters."""
        frames = missing[:1] if (missing == missing[0]).all() else missing
        distinct = {frame.tobytes(): frame for frame in frames}
        depths = {key: _depths(frame) for key, frame in distinct.items()}
        return cls(np.array([depths[frame.tobytes()] for frame in frames]))

    def on(self, products: GridProducts) -> Callable[[Array], Array]:
        """Return the product with it. Its constants are those that did best on varied masks."""
        gaussian = products.gaussian
        n_times = products.shape[0]
        # Memory beyond the record's length cannot show in the missing cells.
        dynamics = gaussian.dynamics.copy()
        most = math.exp(-0.7 / max(n_times, _SHORTEST))
        g_re, g_im, q = gaussian.usual_step
        kept = g_re**2 + g_im**2
        forced = q if order_of(dynamics) == 1 else dynamics[0, 2] * (1 - kept)
        dynamics[1:, :2] *= most / np.maximum(np.sqrt(kept), most)
        settled = forced / (1 - np.minimum(kept, most**2))
        dynamics[0, 2:5] *= settled / np.maximum(dynamics[0, 2], settled + 1e-300)
        conditional = 1 / np.mean((1 + kept) / (q + (1 + kept) * gaussian.tau2))
        variance = settled.mean() + gaussian.tau2
        static = gaussian.static
        reach = 1.5
        if n_times == 1 and static is not None:  # one map has only the sum of the two fields
            dynamics[0, 2] += static
            variance = variance + static.mean()
            static = None
            reach = 4.5
        fade = max(reach * math.sqrt(variance / conditional), 3.0)
        weights: Array = np.zeros((len(self.depths), *products.shape[1:]), products.dtype)
        shrink = min(self.depths.max() / fade, 1.0) ** 0.5
        weights[..., : products.inner[-1]] = shrink * np.minimum(self.depths / fade, 1.0)
        steps = products.steps_of(dynamics)
        faded = products.empty()
        weights = weights.reshape(len(weights), -1)
        number = products.dtype

        def weigh(out: Array, values: Array, white: float, residual: Array) -> Array:
            flat = n_times, -1
            _weigh(
                out.reshape(flat),
                weights,
                values.reshape(flat),
                number(white),
                residual.reshape(flat),
            )
            return out

        def multiply(residual: Array) -> Array:
            spread = products.covariance(weigh(faded, residual, 0.0, residual), (steps, static))
            return weigh(faded, spread, 1.5 * conditional / gaussian.floor, residual)

        return multiply
