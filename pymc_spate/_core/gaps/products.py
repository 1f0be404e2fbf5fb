"""The products with a Gaussian's precision and covariance that imputation is made of.

They are in units in which the Gaussian's ``floor`` is one. On a grid they are in single precision,
if its rounding is far below that, on frames whose rows are padded for `fourier`. That is four
times as fast as the Gaussian's methods.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, lru_cache
from types import ModuleType

import numpy as np

from ..basis import Basis
from ..jit import Array, Indices, Mask, inner_kernel
from ..likelihood import KalmanGaussian, LowRankGaussian, SpectralGaussian
from ..memory import aligned
from ..noise import fill_normal
from ..orders import order_of
from ..parallel import count_parts, in_parts
from ..second_order import recursions as second_recursions
from . import fourier, recursions

# Single precision serves while a cell's variance is at most so many floors. A product's rounding is
# then under a thousandth of the least conditional standard deviation.
_MOST_FLOORS = 3e6


class Products(ABC):
    """Those of some Gaussian. A product may reuse the array that the last returned."""

    def __init__(self, gaussian: KalmanGaussian, shape: tuple[int, ...]) -> None:
        self.gaussian = gaussian
        self.sd = math.sqrt(gaussian.floor)
        self.shape = shape
        self.inner = shape  # without the rows' padding
        self.dtype: type = np.float64

    def empty(self) -> Array:
        """Return an array as the products take them."""
        return aligned(self.shape, self.dtype)

    def inward(
        self, values: Array | Mask, beside: float = 0.0, scale: float | None = None
    ) -> Array:
        """Return values as the products take them, with ``beside`` in the rows' padding."""
        scaled = self.empty()
        width = self.inner[-1]
        np.multiply(values, scale or 1 / self.sd, out=scaled[..., :width])
        scaled[..., width:] = beside
        return scaled

    def outward(self, scaled: Array) -> Array:
        """Undo `inward`."""
        return np.multiply(scaled[..., : self.inner[-1]], self.sd, dtype=float)

    def white(self, rng: np.random.Generator) -> Array:
        """Draw standard normals."""
        return fill_normal(rng, self.empty())

    @abstractmethod
    def score(self, scaled: Array) -> Array:
        """Multiply by minus the precision."""

    @abstractmethod
    def covariance(self, scaled: Array) -> Array:
        """Multiply by the covariance."""

    @abstractmethod
    def smooth(self, rng: np.random.Generator) -> Array:
        """Draw values, less white noise of the floor's variance."""


class LowRankProducts(Products):
    """Those of the low-rank filter at stations."""

    gaussian: LowRankGaussian

    def score(self, scaled: Array) -> Array:
        return self.gaussian.score(scaled) * self.sd**2

    def covariance(self, scaled: Array) -> Array:
        return self.gaussian.covariance(scaled) / self.sd**2

    def smooth(self, rng: np.random.Generator) -> Array:
        return self.gaussian.draw(rng, less=self.gaussian.floor) / self.sd


@lru_cache(maxsize=16)
def _layout(basis: Basis) -> tuple[Indices, Array]:
    """Return the mode at each place of a spectrum, shape (L, 8), and the sign of its rotation."""
    ny, nx = basis.shape
    count = len(basis.i)
    modes = np.empty((ny, nx), np.int64)
    signs = np.empty((ny, nx))
    for sign in (-1, 1):  # a mode's cosine and sine are the conjugate of its FFT
        at = sign * basis.j, sign * basis.i
        modes[at] = np.arange(count)
        signs[at] = -sign
    ky = np.minimum(np.arange(fourier.count_strips(ny) * fourier.HALF), ny // 2)
    order = ky.reshape(-1, 1, fourier.HALF), np.arange(nx)[:, None]
    return modes[order].reshape(-1, fourier.HALF), signs[order].reshape(-1, fourier.HALF)


@lru_cache(maxsize=16)
def _places(basis: Basis) -> tuple[Indices, Array]:
    """Return where each mode's two parts are in a spectrum, and their weights in a gradient."""
    modes, signs = _layout(basis)
    first = np.unique(modes, return_index=True)[1]
    at = first + first // fourier.HALF * fourier.HALF
    counts = np.where(basis.lone, 1.0, 2.0)
    return np.array([at, at + fourier.HALF]), np.array([counts, -counts * signs.ravel()[first]])


@inner_kernel
def _gather(dynamics: Array, modes: Indices, signs: Array, scale: float, steps: Array) -> None:
    for row in range(len(dynamics)):
        for part in range(dynamics.shape[1]):
            source, factor = dynamics[row, part], scale if 2 <= part <= 4 else 1.0  # for variances
            for i in range(len(modes)):
                for j in range(fourier.HALF):
                    value = (signs[i, j] if part == 1 else factor) * source[modes[i, j]]
                    # Products of the least would be subnormal, and slow.
                    steps[row, i, part, j] = 0.0 if abs(value) < 1e-15 else value


class GridProducts(Products):
    """Those of a grid. Any spare cores share the frames, and then the modes."""

    gaussian: SpectralGaussian

    def __init__(self, gaussian: SpectralGaussian, shape: tuple[int, ...]) -> None:
        super().__init__(gaussian, shape)
        spde = gaussian.likelihood.spde
        floor = gaussian.floor
        n_times, ny, nx = shape
        self.shape = n_times, ny, fourier.padded_width(nx)
        self.dtype = np.float32 if gaussian.variance < _MOST_FLOORS * floor else np.float64
        self._modes, self._signs = _layout(spde.basis)
        self._steps = self.steps_of(gaussian.dynamics)
        self._times = spde.rows, gaussian.likelihood.seen
        self._plan = fourier.plan_of((ny, nx), self.dtype)
        self._spectra = aligned((n_times, 2 * self._modes.size), self.dtype)
        self._out = self.empty()
        self._order: ModuleType = (
            recursions if order_of(gaussian.dynamics) == 1 else second_recursions
        )
        room = max(
            fourier.room_for(ny, nx), recursions.room_for(n_times), self._order.room_for(n_times)
        )
        self._rooms = [aligned((room,), self.dtype) for _ in range(count_parts(self._out.size))]
        self._tau2 = gaussian.tau2 / floor

    def steps_of(self, dynamics: Array) -> Array:
        """Return dynamics, or complex taps of shape (n, 2, M), as the recursions take them."""
        parts = max(dynamics.shape[1], 3)
        steps: Array = np.empty((len(dynamics), len(self._modes), parts, fourier.HALF), self.dtype)
        _gather(dynamics, self._modes, self._signs, self.sd**-2, steps)
        return steps.reshape(len(steps), -1)

    def _apply(
        self, scaled: Array, recursion: Callable, steps: Array, tau2: float, centre: bool = False
    ) -> Array:
        """Transform to spectra, run a recursion in time on each mode, and transform back.

        With ``centre``, the static field's conditional mean is taken out first.
        """
        spectra = self._spectra
        rooms = self._rooms
        count = len(self._modes)
        scale = 0.5 / (self.inner[1] * self.inner[2])
        in_parts(fourier.forward, (scaled, spectra, self._plan), rooms, len(scaled))
        if centre:
            in_parts(recursions.add_weighted_sum, (spectra, self._static_weights), rooms, count)
        in_parts(recursion, (spectra, steps, *self._times, tau2, scale), rooms, count)
        in_parts(fourier.backward, (spectra, self._out, self._plan), rooms, len(scaled))
        return self._out

    @cached_property
    def _static_weights(self) -> Array:
        """Those of the sum that is minus the static field's mean.

        In the terms of `static`, they are ``-variance shrinkage conj(Q 1)``.
        """
        assert self.gaussian.static is not None
        weights = aligned(self._spectra.shape, self.dtype)
        count = len(self._modes)
        parts = weights.reshape(len(weights), count, 2, fourier.HALF)
        parts[:] = [[1.0], [0.0]]
        in_parts(
            self._order.score,
            (weights, self._steps, *self._times, self._tau2, 1.0),
            self._rooms,
            count,
        )
        variance = self.gaussian.static[self._modes] / self.sd**2
        parts *= (variance / (1 - variance * parts[:, :, 0].sum(axis=0, dtype=float)))[:, None]
        weights[np.abs(weights) < 1e-15] = 0.0
        return weights

    def _add_frame(self, scaled: Array, coefs: Array) -> None:
        frame = self.gaussian.likelihood.to_values(coefs.reshape(1, -1))
        scaled[..., : self.inner[-1]] += frame.astype(self.dtype)

    def score(self, scaled: Array) -> Array:
        return self._apply(
            scaled, self._order.score, self._steps, self._tau2, self.gaussian.static is not None
        )

    def covariance(self, scaled: Array, other: tuple[Array, Array | None] | None = None) -> Array:
        """Multiply by the covariance, or by that of ``other`` `steps_of` and static variances."""
        steps, static = other or (self._steps, self.gaussian.static)
        likelihood = self.gaussian.likelihood
        result = self._apply(scaled, self._order.covariance, steps, self._tau2)
        if static is not None:
            total = likelihood.to_data(scaled.sum(axis=0, keepdims=True)[..., : self.inner[-1]])
            self._add_frame(result, total * static[likelihood.spde.basis.mode_of] / self.sd**2)
        return result

    def convolved(self, scaled: Array, taps: Array) -> Array:
        """Filter each mode in time, with the `steps_of` some taps."""
        return self._apply(scaled, recursions.convolve, taps, 0.0)

    def correlated(self, left: Array, right: Array, lags: int) -> Array:
        """Return the gradient of ``left . convolved(right)`` in the taps, (lags + 1, 2, M)."""
        later = aligned(self._spectra.shape, self.dtype)
        _, ny, nx = self.inner
        for values, spectra in ((left, later), (right, self._spectra)):
            in_parts(fourier.forward, (values, spectra, self._plan), self._rooms, len(right))
        sums: Array = np.zeros((lags + 1, later.shape[1]), self.dtype)
        in_parts(recursions.correlate, (later, self._spectra, sums), self._rooms, len(self._modes))
        places, signs = _places(self.gaussian.likelihood.spde.basis)
        return sums[:, places] * (signs / (4 * ny * nx))

    def smooth(self, rng: np.random.Generator) -> Array:
        result = self._apply(self.white(rng), self._order.colour, self._steps, self._tau2 - 1.0)
        if (static_modes := self.gaussian.static_modes) is not None:
            self._add_frame(result, static_modes.draw(None, rng) / self.sd)
        return result


def products_of(gaussian: KalmanGaussian, shape: tuple[int, ...]) -> Products:
    """Return the fastest products for values of a shape."""
    if isinstance(gaussian, SpectralGaussian):
        return GridProducts(gaussian, shape)
    return LowRankProducts(gaussian, shape)
