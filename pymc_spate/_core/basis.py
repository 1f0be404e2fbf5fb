"""The real Fourier basis on a periodic rectangle.

A frame's ``K`` coefficients are the cosines of its ``M`` modes, then the sines of those that have
one. The lone modes, which have no sine, come first, and the very first is the constant. So the
sine of mode ``j`` is at ``K - M + j``, and there are ``2 M - K`` lone modes.

On ``N`` cells at ``s``, measured from the first, the functions are ``sqrt(2 / N) cos(k . s)`` and
``sqrt(2 / N) sin(k . s)``, or ``cos(k . s) / sqrt(N)`` for a lone mode. They are orthonormal.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from rocket_fft import c2r, r2c

from .jit import Array, Indices, Mask, kernel, prefetch

# Frames are transformed in batches of about this many cells, which stay in the cache.
_BATCH_CELLS = 16384


@dataclass(frozen=True, eq=False)
class Basis:
    """Fourier modes of a grid of ``shape = (ny, nx)`` cells that measure ``spacing = (dy, dx)``."""

    shape: tuple[int, int]
    spacing: tuple[float, float]
    i: Indices  # (M,) cycles per domain along x
    j: Indices  # (M,) and along y
    kept: Mask  # (M,) the modes that carry the field; the others carry noise alone

    @cached_property
    def n_cells(self) -> int:
        """Number of cells in a frame."""
        return self.shape[0] * self.shape[1]

    @cached_property
    def lone(self) -> Mask:
        """Whether each mode is its own conjugate."""
        return (2 * self.i % self.shape[1] == 0) & (2 * self.j % self.shape[0] == 0)

    @cached_property
    def mode_of(self) -> Indices:
        """The mode of each coefficient, shape (K,)."""
        return np.concatenate([np.arange(len(self.i)), np.flatnonzero(~self.lone)])

    @cached_property
    def size(self) -> int:
        """Number of coefficients, K."""
        return len(self.mode_of)

    @cached_property
    def waves(self) -> Array:
        """Rows ``kx``, ``ky`` and the share of the forcing (1; 1/2 if lone; 0 if left out)."""
        ny, nx = self.shape
        dy, dx = self.spacing
        share = np.where(self.lone, 0.5, 1.0) * self.kept
        return np.stack([2 * np.pi * self.i / (nx * dx), 2 * np.pi * self.j / (ny * dy), share])

    @cached_property
    def slots(self) -> Indices:
        """Position of each mode in the flattened output of a real 2-D FFT."""
        return (self.j % self.shape[0]) * (self.shape[1] // 2 + 1) + self.i

    @cached_property
    def reduced(self) -> Basis:
        """The basis without the modes that are left out."""
        if self.kept.all():
            return self
        return replace(self, i=self.i[self.kept], j=self.j[self.kept], kept=self.kept[self.kept])

    def analyse(self, field: Array) -> Array:
        """Turn frames, shape (T, ny, nx), into coefficients, shape (T, K)."""
        field = np.ascontiguousarray(field, dtype=np.float64)
        return analyse(field, self.slots, np.empty((len(field), self.size)))

    def synthesise(self, coefs: Array) -> Array:
        """Turn coefficients, shape (T, K), into frames, shape (T, ny, nx)."""
        coefs = np.ascontiguousarray(coefs)
        return synthesise(coefs, self.slots, np.empty((len(coefs), *self.shape)))

    def synthesise_in_place(self, coefs: Array) -> Array:
        """As `synthesise`, over the coefficients' memory. The basis must be complete."""
        return synthesise(coefs, self.slots, coefs.reshape(len(coefs), *self.shape))

    def at(self, x: Array, y: Array) -> Array:
        """Evaluate the functions at P points, measured from the first cell; shape (P, K)."""
        phase = np.outer(x, self.waves[0]) + np.outer(y, self.waves[1])
        height = np.sqrt(np.where(self.lone, 1.0, 2.0) / self.n_cells)
        return np.hstack([height * np.cos(phase), (height * np.sin(phase))[:, ~self.lone]])


def default_spacing(shape: tuple[int, ...]) -> tuple[float, float]:
    """Return the ``(dy, dx)`` that makes the longer side of a grid one unit long."""
    side = 1.0 / max(shape[-2:])
    return side, side


@lru_cache(maxsize=16)
def make_basis(
    shape: tuple[int, int], spacing: tuple[float, float], n_modes: int | None = None
) -> Basis:
    """Return all modes of a grid, with the ``n_modes`` longest waves and their ties marked kept."""
    ny, nx = shape
    rows = np.arange(ny)
    width = nx // 2 + 1
    j = np.repeat(np.where(rows > ny // 2, rows - ny, rows), width)
    i = np.tile(range(width), ny)
    edge = 2 * i % nx == 0
    lone = edge & (2 * j % ny == 0)
    order = np.concatenate([np.flatnonzero(lone), np.flatnonzero(~lone & ~(edge & (j < 0)))])
    basis = Basis(shape, spacing, i[order], j[order], np.ones(len(order), dtype=bool))
    if n_modes is None or n_modes >= basis.size:
        return basis
    length = np.hypot(basis.waves[0], basis.waves[1])
    limit = np.sort(length[basis.mode_of])[n_modes - 1]
    return replace(basis, kept=length <= limit * (1 + 1e-9))


@kernel
def analyse(field: Array, slots: Indices, coefs: Array) -> Array:
    """Write the coefficients of each frame to ``coefs``.

    With ``F`` a frame's FFT, ``cosine + i sine = sqrt(2 / N) conj(F[k])``, and a lone mode has
    ``F[k] / sqrt(N)``. ``field`` has shape (T, ny, nx), and ``coefs`` (T, K).

    The caller allocates, because NumPy maps large arrays much faster than Numba does.
    """
    (n_times, ny, nx), size = field.shape, coefs.shape[1]
    n_modes = len(slots)
    n_lone = 2 * n_modes - size
    batch = min(n_times, max(1, _BATCH_CELLS // (ny * nx)))
    spectra = np.empty((batch, ny, nx // 2 + 1), np.complex128)
    axes, height = np.array([1, 2]), math.sqrt(2.0 / (ny * nx))
    pairs = slots[n_lone:].view(np.uint64)
    for start in range(0, n_times, batch):
        count = min(batch, n_times - start)
        r2c(field[start : start + count], spectra[:count], axes, True, 1.0, 1)
        for t in range(count):
            spectrum, frame = spectra[t].reshape(-1), coefs[start + t]
            for m in range(n_lone):
                frame[m] = spectrum[slots[m]].real * height * math.sqrt(0.5)
            cosines, sines = frame[n_lone:n_modes], frame[n_modes:]
            later = min(start + t + batch, n_times - 1)
            source, target = field[later].reshape(-1), coefs[later]
            for m in range(len(pairs)):
                if m % 4 == 0:  # load the next batch meanwhile, a cache line at a time
                    prefetch(source, 2 * m)
                    prefetch(target, 2 * m)
                value = spectrum[pairs[m]]
                cosines[m] = height * value.real
                sines[m] = -height * value.imag
    return coefs


@kernel
def synthesise(coefs: Array, slots: Indices, field: Array) -> Array:
    """Write the frames that have these coefficients to ``field``: the adjoint of `analyse`.

    The two arrays may share their memory.
    """
    (n_times, ny, nx), size = field.shape, coefs.shape[1]
    n_modes = len(slots)
    n_lone = 2 * n_modes - size
    batch = min(n_times, max(1, _BATCH_CELLS // (ny * nx)))
    spectra = np.zeros((batch, ny, nx // 2 + 1), np.complex128)
    axes, height = np.array([1, 2]), math.sqrt(0.5 / (ny * nx))
    pairs = slots[n_lone:].view(np.uint64)
    for start in range(0, n_times, batch):
        count = min(batch, n_times - start)
        for t in range(count):
            spectrum, frame = spectra[t].reshape(-1), coefs[start + t]
            for m in range(n_lone):
                spectrum[slots[m]] = frame[m] * height * math.sqrt(2.0)
            cosines, sines = frame[n_lone:n_modes], frame[n_modes:]
            source = coefs[min(start + t + 1, n_times - 1)]
            for m in range(len(pairs)):
                if m % 4 == 0:
                    prefetch(source, 2 * m)
                spectrum[pairs[m]] = complex(height * cosines[m], -height * sines[m])
            for j in range(1, (ny + 1) // 2):
                spectra[t, ny - j, 0] = np.conj(spectra[t, j, 0])
                if nx % 2 == 0:
                    spectra[t, ny - j, nx // 2] = np.conj(spectra[t, j, nx // 2])
        c2r(spectra[:count], field[start : start + count], axes, False, 1.0, 1)
    return field
