"""Values at points as a function of standard normals: for draws, and for sampling a latent field.

A ``hint`` is the variance with which data is expected to see each value. Each is then centred as
far as such data would pin it down. Any hint gives a change of variables, and infinity gives the
field's own distribution.
"""

import numpy as np

from ..jit import Array
from . import sparse
from .likelihood import VecchiaGaussian


def draw(gaussian: VecchiaGaussian, normals: Array) -> Array:
    """Return the data that some normals give. There is one for each row, and then for each site."""
    rows, count, nothing = gaussian.rows, len(gaussian.site), np.empty(0)
    data = sparse.colour(rows.blocks, rows.weights, normals[:count], nothing)
    if gaussian.apart:
        static = gaussian.static
        data += sparse.colour(static.blocks, static.weights, normals[count:], nothing)[
            gaussian.site
        ]
    return data


class Colouring:
    """The change of variables for the terms that are in the blocks of the rows."""

    def __init__(self, gaussian: VecchiaGaussian, hint: float) -> None:
        self.rows, self.blocks, own = gaussian.rows, gaussian.rows.blocks, gaussian.rows.weights
        self.kept = 1 / (1 + 1 / (hint * own[:, -1] ** 2))  # of each row's variance
        self.scales = np.sqrt(self.kept)[:, None] ** np.r_[np.ones(own.shape[1] - 1), -1]
        self.weights = own * self.scales

    def whiten(self, data: Array) -> Array:
        """Return the normals of some data."""
        return sparse.whiten(self.blocks, self.weights, data)

    def colour(self, normals: Array) -> tuple[Array, float]:
        """Return the data of some normals, and the log-determinant of that map."""
        data = sparse.colour(self.blocks, self.weights, normals, np.empty(0))
        return data, -self.blocks.counts @ np.log(self.weights[:, -1])

    def pull_back(self, data: Array, d_data: Array, d_log: float) -> tuple[Array, Array]:
        """Turn gradients in the results of `colour` into those in the normals and in ``theta``."""
        d_normals = sparse.colour_back(self.blocks, self.weights, d_data)
        d_weights = sparse.products(self.blocks, -d_normals, data)
        d_weights[:, -1] -= d_log * self.blocks.counts / self.weights[:, -1]
        by_scale = d_weights * self.weights
        d_weights *= self.scales
        d_kept = by_scale[:, :-1].sum(axis=1) - by_scale[:, -1]
        d_weights[:, -1] += d_kept * (1 - self.kept) / self.rows.weights[:, -1]
        return d_normals, self.rows.pull_back(d_weights)
