"""The fields at the data's points, given all the data.

A few neighbours hide the rest of the data only where nothing is added to a field. Noise, or a
second field, leaves far rows something to say. So each field has a Vecchia factor to itself, and

    K = K_moving + Z (K_static + station_sd^2 I) Z' + tau2 I,

where ``Z`` gives each row its site, is solved by conjugate gradients. The likelihood's
precision is the preconditioner. Matheron's rule turns a free draw of each term into one given the
data:

    weights  = K^-1 (data - moving - Z (static + stations) - noise)
    moving   = moving + K_moving weights
    static   = static + K_static Z' weights
    stations = stations + station_sd^2 Z' weights

A field with the factor ``U`` has the covariance ``U^-1 U'^-1``. Arrays have shape (n, `DRAWS`).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve

from ..gaps.impute import SolverError
from ..jit import Array, Mask
from ..spectrum import TAU2
from . import batches
from .blocks import Factor
from .likelihood import VecchiaGaussian
from .table import STATION_SD

# What may be left of a row, in standard deviations given the others. A total's can be a
# hundredth of a row's.
_TOLERANCE = 1e-4
_MOST_ITERATIONS = 2000
_NOTHING = np.empty((0, batches.DRAWS))

Normals = Callable[[int], Array]  # returns so many rows of standard normals, or of zeros


class Fields(NamedTuple):
    """The terms other than the noise, with a column for each draw."""

    moving: Array  # at any knots, and then at the rows
    static: Array  # at the sites
    stations: Array


def _colour(factor: Factor, normals: Array) -> Array:
    return batches.colour(factor.blocks, factor.weights, normals, _NOTHING)


def _covariance(factor: Factor, values: Array) -> Array:
    return _colour(factor, batches.colour_back(factor.blocks, factor.weights, values))


class Kriging:
    """The terms at the data, at some parameters. ``near`` is the likelihood at similar ones."""

    def __init__(
        self, theta: Array, moving: Factor, static: Factor | None, near: VecchiaGaussian
    ) -> None:
        self.moving = moving
        self.static = static
        self.near = near
        self.site = near.site
        self.n_sites = near.likelihood.points.n_stations
        self.station_sd = theta[STATION_SD]
        self.n_knots = len(moving.blocks.kind) - len(self.site)
        self._at_knots = np.zeros((self.n_knots, batches.DRAWS))
        least = moving.covariance.terms.least_noise  # which the moving field's factor has
        self.noise = math.hypot(theta[TAU2], least) - least

    def free(self, normals: Normals) -> Fields:
        """Draw the terms with no regard to the data."""
        moving = _colour(self.moving, normals(self.n_knots + len(self.site)))
        static = np.zeros((self.n_sites, batches.DRAWS))
        if self.static is not None:
            static = _colour(self.static, normals(self.n_sites))
        return Fields(moving, static, self.station_sd * normals(self.n_sites))

    def given(self, data: Array, normals: Normals) -> Fields:
        """Draw the terms, given a column of data for each draw."""
        free = self.free(normals)
        noise = math.sqrt(self.noise) * normals(len(data))
        shifts = self.spread(self.solve(data - self._sum(free) - noise))
        return Fields(*(term + shift for term, shift in zip(free, shifts, strict=True)))

    def spread(self, weights: Array) -> Fields:
        """Return each term's covariance with the data, times some weights."""
        at_sites = batches.by_site(self.site, weights, self.n_sites)
        static = 0 * at_sites if self.static is None else _covariance(self.static, at_sites)
        moving = _covariance(self.moving, np.vstack([self._at_knots, weights]))
        return Fields(moving, static, self.station_sd**2 * at_sites)

    def _sum(self, fields: Fields) -> Array:
        lasting = fields.static + fields.stations
        return fields.moving[self.n_knots :] + lasting.take(self.site, axis=0)

    def _precondition(self, values: Array) -> Array:
        """Multiply by the likelihood's precision.

        That is ``P = U' U``, or ``P - P Z A^-1 Z' P`` with static terms apart, as in `likelihood`.
        """
        rows = self.near.rows
        out = batches.precision(rows.blocks, rows.weights, values)
        if self.near.apart:  # by Woodbury's identity
            natural_mean = batches.by_site(self.site, out, self.n_sites)
            offsets = cho_solve((self.near.root, True), natural_mean, check_finite=False)
            out -= batches.precision(rows.blocks, rows.weights, offsets.take(self.site, axis=0))
        return out

    def solve(self, data: Array) -> Array:
        """Return ``K^-1 data``, by preconditioned conjugate gradients on each column."""
        weights = np.zeros(data.shape)
        residual = data.copy()
        direction = self._precondition(residual)
        size = np.einsum("ij,ij->j", residual, direction)
        for _ in range(_MOST_ITERATIONS):
            is_open = size > _TOLERANCE**2 * len(data)
            if not is_open.any():
                return weights
            product = self._sum(self.spread(direction)) + self.noise * direction
            step = _ratio(size, np.einsum("ij,ij->j", direction, product), is_open)
            weights += step * direction
            residual -= step * product
            rough = self._precondition(residual)
            before = size
            size = np.einsum("ij,ij->j", residual, rough)
            direction = rough + _ratio(size, before, is_open) * direction
        raise SolverError(
            "The fields could not be solved for, because they are too smooth for their noise. "
            "Refit with a smaller nu or a larger tau2."
        )


def _ratio(above: Array, below: Array, where: Mask) -> Array:
    return np.divide(above, below, out=np.zeros(len(above)), where=where)
