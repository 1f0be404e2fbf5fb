"""A preconditioner for cells that are missing at every time, such as land and padding.

For a very smooth field the covariance says little of the conditional covariance, and conjugate
gradients need thousands of iterations. But a fixed mask commutes with a cosine transform in time.
At each frequency, the precision of the masked cells is then one dense matrix, the same for a whole
band of frequencies to within a small factor. Inverting one matrix per band leaves about a dozen
iterations.

The precision of mode ``k`` at frequency ``f`` is taken as ``exp(levels[f]) precision[band, k]``.
Let ``Q_band`` be the circulant matrix over the cells that has a band's ``precision`` as its
eigenvalues, cut down to the masked cells. With ``D`` the cosine transform, the preconditioner is

    D' blockdiag over f of (exp(-levels[f]) Q_band^-1) D
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import fft, linalg

from ..jit import Array, Indices, Mask, inner_kernel
from ..likelihood import SpectralGaussian
from ..parallel import count_parts, in_parts
from . import panels
from .fourier import padded_width
from .products import GridProducts

MAX_CELLS = 4000
# A band ends where the precision of some mode has changed by this factor against the others'.
_SPREAD = 2.0
_MOST_BANDS = 7


def iteration_cost(count: int, shape: tuple[int, ...]) -> float:
    """Return the cost of an iteration with ``count`` masked cells, in products with the precision.

    It counts the arithmetic, the reading of the matrices, and a share of their factorisation.
    """
    return 2.0 + count**2 * (shape[0] / 25 + 3.5 + count / 5000) / (3.5 * np.prod(shape))


def _log_precisions(gaussian: SpectralGaussian, frequencies: Array) -> Array:
    """Return each mode's at each frequency, in floors, with both senses of rotation alike."""
    cos, sin = np.cos(frequencies)[:, None], np.sin(frequencies)[:, None]
    spectra = np.array([gaussian.power(cos, sin), gaussian.power(cos, -sin)])
    if gaussian.static is not None:
        spectra[:, 0] += gaussian.likelihood.seen.sum() * gaussian.static
    return np.log(np.mean(gaussian.floor / spectra, axis=0))


def _edges(shapes: Array) -> list[int]:
    """Part frequencies into bands, in each of which these logarithms keep about one shape."""
    spread = np.log(_SPREAD)
    while True:
        edges = [0]
        for i, shape in enumerate(shapes):
            if np.ptp(shape - shapes[edges[-1]]) > spread:
                edges.append(i)
        if len(edges) <= _MOST_BANDS:
            return [*edges, len(shapes)]
        spread *= 1.2


@inner_kernel
def _gather(values: Array, frames: Indices, cells: Indices, waves: Array) -> None:
    for t, frame in enumerate(frames):
        for i, cell in enumerate(cells):
            waves[t, i] = values[frame, cell]


@inner_kernel
def _scatter(waves: Array, frames: Indices, cells: Indices, values: Array) -> None:
    for t, frame in enumerate(frames):
        for i, cell in enumerate(cells):
            values[frame, cell] = waves[t, i]


@dataclass(frozen=True, eq=False)
class Bands:
    """The inverse precision of the masked cells for each band of frequencies in time.

    ``frames`` and ``cells`` say where those are in the arrays of `GridProducts`, flat after time.
    Each frequency takes its band's matrix, in `panels`, times its entry of ``scales``.
    """

    frames: Indices
    cells: Indices
    edges: list[int]
    inverses: list[Array]
    scales: Array
    cost: float  # of an iteration, in products with the precision

    @classmethod
    def of(cls, gaussian: SpectralGaussian, missing: Mask) -> Bands:
        """Factorise at some parameters. The result serves for all that are near them."""
        basis = gaussian.likelihood.spde.basis
        frames = np.flatnonzero(gaussian.likelihood.seen)
        ny, nx = basis.shape
        cells = np.flatnonzero(missing[frames[0]])
        y, x = np.divmod(cells.astype(np.int32), nx)
        lag = (y[:, None] - y) % ny * nx + (x[:, None] - x) % nx
        # The cosines' frequencies suit a long memory. With a short one, the ends add to them.
        logs = _log_precisions(gaussian, np.pi * (np.arange(len(frames)) + 0.5) / len(frames))
        levels = logs.mean(axis=1)
        shapes = logs - levels[:, None]
        edges = _edges(shapes)
        inverses = []
        impulse = np.zeros((1, ny, nx))
        impulse[0, 0, 0] = 1.0
        for low, high in pairwise(edges):
            precision = np.exp((shapes[low] + shapes[high - 1]) / 2)
            stencil = basis.synthesise(basis.analyse(impulse) * precision[basis.mode_of]).ravel()
            factor = linalg.cholesky(stencil.take(lag).T, overwrite_a=True, check_finite=False)
            upper = linalg.lapack.dpotri(factor, overwrite_c=True)[0]
            # Single precision is twice as fast. A larger diagonal outweighs its rounding, and costs
            # few iterations while it stays near the least eigenvalue.
            if upper.diagonal().max() * precision.max() < 1e7:
                upper = upper.astype("f4")
                np.fill_diagonal(upper, upper.diagonal() * (1 + 6e-7))
            inverses.append(panels.packed(upper + np.triu(upper, 1).T))
        number = np.result_type(*inverses)
        inverses = [inverse.astype(number, copy=False) for inverse in inverses]
        where = y * padded_width(nx) + x
        scales = np.exp(-levels)[:, None].astype(number)
        cost = iteration_cost(len(cells), missing.shape)
        return cls(frames, where.astype(np.int64), edges, inverses, scales, cost)

    def on(self, products: GridProducts) -> Callable[[Array], Array]:
        """Return the product with the approximate inverse."""
        result = products.inward(np.zeros(1))
        shape = len(self.frames), panels.whole_panels(len(self.cells))
        masked, solved = np.zeros((2, *shape), self.scales.dtype)
        rooms = [None] * count_parts(result.size)

        def multiply(residual: Array) -> Array:
            _gather(residual.reshape(len(result), -1), self.frames, self.cells, masked)
            waves = fft.dct(masked, axis=0, norm="ortho", overwrite_x=True)
            waves *= self.scales
            for (low, high), inverse in zip(pairwise(self.edges), self.inverses, strict=True):
                shared = waves[low:high], inverse, solved[low:high]
                in_parts(panels.multiply, shared, rooms, len(inverse))
            values = fft.idct(solved, axis=0, norm="ortho", overwrite_x=True)
            _scatter(values, self.frames, self.cells, result.reshape(len(result), -1))
            return result

        return multiply
