"""Move the missing cells along with the parameters, so that they hold those back less.

Imputed cells count as data while the parameters move, which keeps the moves short. But a cell that
is far from any data can be filtered, so that it is as typical of the new parameters as it was of
the old. The filter ``K`` is the change in the logarithm of the field's transfer function, and the
values go to ``exp(W K) values``. The weights ``W`` rise from 0 beside the data to 1 far from it.
That map is undone by ``-K``, and its log Jacobian is the trace of ``W K``. So a sampler stays exact
for any ``K`` and ``W``.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..basis import Basis
from ..jit import Array, Mask
from ..likelihood import SpectralGaussian
from .fourier import padded_width
from .products import GridProducts
from .taper import Taper

LAGS = 4
_RISE = 4.0  # cells over which the weights rise
_SHORT = 0.4  # radians a cell. Longer waves are held by the data, and are left alone
# The series ends once its next term could change a log density by no more than this.
_NEGLIGIBLE = 1e-3
# A bound on the norm of ``K``, under which so many terms are always enough.
_LONGEST = 3.0
_MOST_TERMS = 40


def log_transfer(gaussian: SpectralGaussian) -> Array:
    """Return that logarithm's taps for the short waves, shape (`LAGS` + 1, 2, M).

    With its noise, a mode has the transfer function ``sd (1 - h B) / (1 - g B)`` in the lag ``B``.
    Matching its spectrum gives ``variance = sd^2`` and ``h``, and the taps follow as a series:

        level    = q + tau2 (1 + |g|^2)
        variance = (level + sqrt(level^2 - 4 tau2^2 |g|^2)) / 2
        h        = g tau2 / variance
        taps[0]  = log(sd),    taps[n] = (g^n - h^n) / n

    They are faded toward long waves by ``(1 - exp(-(radians / _SHORT)^2))^2``.
    """
    spde = gaussian.likelihood.spde
    tau2 = gaussian.tau2
    g_re, g_im, q = gaussian.usual_step
    g = g_re + 1j * g_im
    lags = np.arange(1, LAGS + 1)[:, None]
    level = q + tau2 * (1 + abs(g) ** 2)
    variance = (level + np.sqrt(np.maximum(level**2 - 4 * (tau2 * abs(g)) ** 2, 0.0))) / 2
    taps = np.vstack([np.log(variance) / 2, g**lags * (1 - (tau2 / variance) ** lags) / lags])
    radians = np.hypot(*spde.basis.waves[1::-1] * np.array(spde.basis.spacing)[:, None])
    return np.stack([taps.real, taps.imag], axis=1) * np.expm1(-((radians / _SHORT) ** 2)) ** 2


def weights_of(missing: Mask) -> Array:
    """Return ``W``, shape (T, ny, nx), or (1, ny, nx) if it never changes."""
    rise = np.minimum(Taper.of(missing).depths / _RISE, 1.0)
    return rise**2 * (3 - 2 * rise)


@dataclass(frozen=True, eq=False)
class Transport:
    """The map for some ``weights``, with ``K`` linear in the change of ``d`` coordinates.

    ``slopes`` has those of `log_transfer`, shape (d, `LAGS` + 1, 2, M), and ``traces`` those of the
    log Jacobian.
    """

    weights: Array
    slopes: Array
    traces: Array

    @classmethod
    def of(cls, basis: Basis, missing: Mask, slopes: Array) -> "Transport":
        """Return the map for some missing cells."""
        weights = weights_of(missing)
        nx = basis.shape[1]
        diagonals = slopes[:, 0, 0, basis.mode_of].mean(axis=1)
        traces = diagonals * np.broadcast_to(weights, missing.shape).sum(dtype=float)
        return cls(np.pad(weights, ((0, 0), (0, 0), (0, padded_width(nx) - nx))), slopes, traces)

    def change(self, products: GridProducts, scaled: Array, step: Array) -> Array | None:
        """Return what a step adds to some values, or None if the step is far too long.

        With ``K = step . slopes``, it is the sum over ``n >= 1`` of ``(W K)^n values / n!``.
        """
        taps = np.tensordot(step, self.slopes, 1)
        if not np.abs(taps).sum(axis=(0, 1)).max() <= _LONGEST:
            return None
        steps = products.steps_of(taps)
        total = np.zeros_like(scaled)
        term = scaled
        size = 0.0
        for order in range(1, _MOST_TERMS):
            term = products.convolved(term, steps)
            term *= self.weights
            term /= order
            total += term
            before = size
            size = math.sqrt(np.vdot(term, term))
            if size**2 * math.sqrt(scaled.size) <= _NEGLIGIBLE * before:
                break
        return total

    def pull(self, products: GridProducts, scaled: Array) -> Array:
        """Return what the map adds to the gradient of the log density of some residuals.

        For each coordinate, it is ``trace(W slope) + score' W slope residuals``.
        """
        d_taps = products.correlated(products.score(scaled) * self.weights, scaled, LAGS)
        return self.traces + np.tensordot(self.slopes, d_taps, 3)
