"""A preconditioner for cells that are missing at every time, such as land and padding.

For a very smooth field the covariance is a poor guide to the conditional covariance, and conjugate
gradients need thousands of iterations. But a fixed mask commutes with a cosine transform in time.
At each frequency, the precision of the masked cells is then one dense matrix, the same for a whole
band of frequencies to within a small factor. Inverting one matrix per band leaves about a dozen
iterations.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import fft, linalg

from ..jit import Array, Indices, Mask
from ..likelihood import GridGaussian
from . import impute
from .fourier import padded_width

MAX_CELLS = 4000
_EDGES = np.array([0, 0.015, 0.035, 0.07, 0.14, 0.27, 0.5, 1])  # as shares of the top frequency


def choose(gaussian: GridGaussian, missing: Mask) -> Bands | None:
    """Return the preconditioner if it applies, and a trial solve without it takes longer."""
    frames = missing[gaussian.likelihood.seen]
    count = int(frames[0].sum())
    if not (0 < count <= MAX_CELLS and (frames == frames[0]).all()):
        return None
    trial = gaussian.draw(np.random.default_rng(0))
    limit = math.ceil(7 * iteration_cost(count, missing.shape))
    try:
        impute.krige(gaussian, np.where(missing, 0.0, trial), missing, limit=limit)
    except impute.SolverError:
        try:
            return Bands.of(gaussian, missing)
        except linalg.LinAlgError:
            return None
    return None


def iteration_cost(count: int, shape: tuple[int, ...]) -> float:
    """Return the cost of an iteration with ``count`` masked cells, in products with the precision.

    It counts the arithmetic, the reading of the matrices, and a share of their factorisation.
    """
    return 1.3 + count**2 * (shape[0] / 25 + 3.5 + count / 5000) / (10 * math.prod(shape))


@dataclass(frozen=True, eq=False)
class Bands:
    """The inverse precision of the masked cells for each band of frequencies in time.

    ``where`` has their flat indices among the arrays of `GridProducts`, shape (frames, cells).
    """

    where: Indices
    edges: Indices
    inverses: list[Array]

    @classmethod
    def of(cls, gaussian: GridGaussian, missing: Mask) -> Bands:
        """Factorise at some parameters. The result serves for all that are near them."""
        spde, frames = gaussian.likelihood.spde, np.flatnonzero(gaussian.likelihood.seen)
        basis, count = spde.basis, len(frames)
        cells = np.flatnonzero(missing[frames[0]])
        y, x = np.divmod(cells.astype(np.int32), basis.shape[1])
        lag = (y[:, None] - y) % basis.shape[0] * basis.shape[1] + (x[:, None] - x) % basis.shape[1]
        g_re, g_im, q = gaussian.dynamics[np.bincount(spde.rows[1:], minlength=2).argmax() or 1]
        edges = np.unique(np.ceil(count * _EDGES).astype(int))
        impulse = np.zeros((1, *basis.shape))
        impulse[0, 0, 0] = 1.0
        inverses = []
        for low, high in pairwise(edges):
            turn = np.exp(1j * np.pi * (low + high) / (2 * count))
            spectra = [q / np.abs(1 - (g_re + 1j * g_im) * z) ** 2 for z in (turn, 1 / turn)]
            precision = np.mean(gaussian.floor / (np.array(spectra) + gaussian.tau2), axis=0)
            stencil = basis.synthesise(basis.analyse(impulse) * precision[basis.mode_of]).ravel()
            factor = linalg.cholesky(stencil[lag].T, overwrite_a=True, check_finite=False)
            upper = linalg.lapack.dpotri(factor, overwrite_c=True)[0]
            # Single precision is twice as fast, and costs no accuracy in a preconditioner, as long
            # as its rounding stays well below the least eigenvalue.
            mild = upper.diagonal().max() * precision.max() < 3e5
            inverses.append((upper + np.triu(upper, 1).T).astype("f4" if mild else "f8"))
        width = padded_width(basis.shape[1])
        return cls((frames[:, None] * basis.shape[0] + y) * width + x, edges, inverses)

    def __call__(self, residual: Array) -> Array:
        """Multiply the masked cells of (T, ny, nx) values by the approximate inverse."""
        waves = fft.dct(residual.take(self.where), axis=0, norm="ortho", overwrite_x=True)
        for (low, high), inverse in zip(pairwise(self.edges), self.inverses, strict=True):
            waves[low:high] = waves[low:high].astype(inverse.dtype) @ inverse
        result = np.zeros(residual.size, residual.dtype)
        result[self.where] = fft.idct(waves, axis=0, norm="ortho", overwrite_x=True)
        return result.reshape(residual.shape)
