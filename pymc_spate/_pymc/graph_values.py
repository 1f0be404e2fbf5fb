"""A field's `Inputs` as numbers, for each replicate."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from .._core.basis import Basis
from .._core.jit import Array
from .._core.likelihood import SpectralGaussian, SpectralLikelihood
from .._core.spectrum import SPDE
from .layout import RANKS, Inputs, Layout

Index = tuple[int, ...]


def replicate_of(array: ArrayLike, batch: Index, index: Index, rank: int) -> Array:
    """Return one replicate's share of an array whose last ``rank`` axes are not replicates."""
    shape = np.shape(array)
    return np.array(np.broadcast_to(array, batch + shape[len(shape) - rank :])[index], order="C")


def replicates(inputs: Inputs, batch: Index, rank: int) -> Iterator[tuple[Index, Inputs]]:
    """Yield the index and the inputs of each field in a batch."""
    for index in np.ndindex(batch):
        pairs = zip(inputs, (rank, *RANKS), strict=True)
        yield index, Inputs(*(replicate_of(x, batch, index, core) for x, core in pairs))


def dynamics_of(layout: Layout, inputs: Inputs) -> Array:
    """Return the dynamics of one replicate's inputs."""
    return layout.dynamics(inputs, lambda op, *arrays: op.implementation()(*arrays))


def grid_filter(
    layout: Layout, dynamics: Array, tau2: float, static: Array | None, basis: Basis | None = None
) -> SpectralGaussian:
    """Return the distribution of all a variable's cells, on its basis or on another."""
    spde = SPDE(basis or layout.basis, np.ones(1), layout.rows, 1.0, layout.init)
    likelihood = SpectralLikelihood(spde, np.ones(len(layout.rows), dtype=bool))
    return likelihood.at(dynamics, tau2, static)
