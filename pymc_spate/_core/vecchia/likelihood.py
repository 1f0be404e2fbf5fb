"""The Gaussian likelihood at points, with the moving and the static terms integrated out.

Each row is conditioned on a few earlier ones (Vecchia, 1988). The weights of `blocks` make a sparse
lower triangular ``U``, the precision is taken as ``U' U``, and for ``n`` rows of data ``y``

    loglik = log |U| - |U y|^2 / 2 - n log(2 pi) / 2

A station's lasting offset shows only over many times, so where the sites are few enough the static
terms are kept ``apart``: their sum at the sites is one vector, which is integrated out exactly. Let
``V`` be its factor, and let ``Z`` give each row its site. By Woodbury's identity,

    A       = Z' U' U Z + V' V = root root'    the vector's precision given the data
    offsets = A^-1 Z' U' U y                   and its mean
    loglik  = log |U| + log |V| - log |root| - n log(2 pi) / 2
              - |U (y - Z offsets)|^2 / 2 - |V offsets|^2 / 2

Otherwise the static terms join the covariance of the blocks.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular

from .. import memory
from ..interval import sampling_interval
from ..jit import LOG_2PI, Array, Indices, Mask
from ..parallel import lazy
from ..spectrum import ZETA
from . import sparse
from .blocks import Blocks, Factor, make_blocks
from .covariance import Covariance, Points, Rows
from .neighbours import neighbours, number_sites
from .table import NAMES, STATIC_SD, STATION_SD, is_valid

NEIGHBOURS = 24
_BYTES_PER_PAIR = 20
_CHUNK = 128  # rows that update the static terms together, in `innovations`


def keeps_apart(n_rows: int, n_sites: int) -> bool:
    """Say whether a dense matrix over the sites costs no more than a few passes over the rows."""
    return n_sites**3 <= 3e4 * n_rows


def has_static(theta: Array) -> bool:
    """Say whether the values of `NAMES` give either static term a size."""
    return bool(theta[STATIC_SD] or theta[STATION_SD])


def tempered(reference: Array, points: Points) -> Array:
    """Give reference parameters some memory, so that their neighbours can detect the field's."""
    theta = reference.copy()
    theta[ZETA] = min(theta[ZETA], 1 / sampling_interval(points.t, points.site))
    return theta


def span(start: int, stop: int) -> Rows:
    """Return a range of rows."""
    return np.arange(start, stop, dtype=np.int32)


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """What settles a likelihood, beside its points."""

    count: int  # of neighbours
    reference: Array  # the values of `NAMES` at which they are chosen
    apart: bool  # whether the static terms are one vector, and not in the rows' blocks
    most: int | None = None  # for a rough answer, the number of rows whose terms count


@dataclass(frozen=True, eq=False)
class VecchiaLikelihood:
    """Values at some cells of an array."""

    points: Points
    cells: Indices  # of each point, in the flattened array
    shape: tuple[int, ...]
    rule: Neighbourhood
    # The distribution that was last swept. A gradient at the same parameters comes next.
    swept: list[VecchiaGaussian] = field(default_factory=list)

    @classmethod
    def of(cls, where: Array, seen: Mask, rule: Neighbourhood) -> VecchiaLikelihood:
        """Order the ``seen`` cells. ``where`` has their x, y and time, shape (3, n)."""
        site = number_sites(where[0], where[1])[0]
        order = np.lexsort((site, where[2]))
        x, y, t = np.ascontiguousarray(where[:, order])
        points = Points(x, y, t, site[order], len(order), int(site.max()) + 1)
        return cls(points, np.flatnonzero(seen)[order], seen.shape, rule)

    @cached_property
    def blocks(self) -> Blocks:
        """The blocks of the rows."""
        every = span(0, len(self.cells))
        wanted = every
        if self.rule.most is not None and self.rule.most < len(every):
            wanted = np.sort(np.random.default_rng(0).choice(every, self.rule.most, replace=False))
        reference = tempered(self.rule.reference, self.points)
        terms = Covariance(reference, static=not self.rule.apart).terms
        members = neighbours(
            terms, self.points, [(every, self.rule.count)], wanted, self.rule.count
        )
        return make_blocks(self.points, members)

    @cached_property
    def sites(self) -> Points:
        """The distinct places, in their order."""
        first = np.unique(self.points.site, return_index=True)[1]
        x, y, count = self.points.x[first], self.points.y[first], len(first)
        return Points(x, y, np.zeros(count), span(0, count), 0, count)

    @cached_property
    def site_blocks(self) -> Blocks:
        """The blocks of the static terms, if those are apart."""
        terms = Covariance(self.rule.reference, moving=False).terms
        every = self.sites.site
        members = neighbours(terms, self.sites, [(every, self.rule.count)], every, self.rule.count)
        return make_blocks(self.sites, members)

    @cached_property
    def sites_of_weights(self) -> tuple[Rows, Rows]:
        """The site of each weight of the rows' blocks, and of the sites' blocks."""
        rows = self.blocks
        sites = self.site_blocks
        return self.points.site[rows.members[rows.examples]], sites.members[sites.examples]

    def to_data(self, values: Array) -> Array:
        """Take the values at the points from the array."""
        return values.ravel()[self.cells]

    def to_values(self, data: Array) -> Array:
        """Undo `to_data`, with zero in the other cells."""
        values = np.zeros(self.shape)
        values.ravel()[self.cells] = data
        return values

    def at(self, theta: Array) -> VecchiaGaussian:
        """Fix the values of `NAMES`."""
        same = [gaussian for gaussian in self.swept[:] if np.array_equal(gaussian.theta, theta)]
        return same[0] if same else VecchiaGaussian(self, theta)

    def evaluate(
        self, data: Array, theta: Array, slopes: bool = True
    ) -> tuple[float, Array, Array]:
        """Return the log-likelihood, NaN if it has none, and its gradients in both arguments."""
        try:
            if is_valid(theta):
                return self.at(theta).evaluate(data, slopes)
        except np.linalg.LinAlgError:
            pass
        return math.nan, np.zeros(len(data)), np.zeros(len(NAMES))


def check_memory(n_rows: int, n_sites: int, count: int, what: str) -> None:
    """Refuse too many rows. Those at fixed stations share their pairs, and need far less."""
    pairs = (count + 1) * (count + 2) / 2
    needed = n_rows * (40 * count + 4 * pairs) + min(n_rows, 30 * n_sites) * _BYTES_PER_PAIR * pairs
    memory.require(needed, f"{what} {n_rows:,} rows", "Take fewer at once, or fewer neighbours.")


class VecchiaGaussian:
    """The distribution of the data at points. ``root`` factorises the static terms' posterior."""

    def __init__(self, likelihood: VecchiaLikelihood, theta: Array) -> None:
        self.likelihood = likelihood
        self.theta = theta
        self.site = likelihood.points.site
        self.apart = likelihood.rule.apart and has_static(theta)
        self.kept: dict[object, Any] = {}  # what draws at these parameters share

    @lazy
    def covariance(self) -> Covariance:
        """The terms that are in the blocks of the rows."""
        return Covariance(self.theta, static=not self.apart)

    @lazy
    def rows(self) -> Factor:
        """The factor of those terms."""
        return Factor(self.covariance, self.likelihood.points, self.likelihood.blocks)

    @lazy
    def static(self) -> Factor:
        """The factor of the static terms at the sites."""
        covariance = Covariance(self.theta, moving=False)
        return Factor(covariance, self.likelihood.sites, self.likelihood.site_blocks)

    def _precision(self, *factors: tuple[Factor, Rows]) -> Array:
        matrix = np.zeros((self.likelihood.points.n_stations,) * 2)
        for factor, sites in factors:
            sparse.add_precision(sites, factor.blocks.counts, factor.weights, matrix)
        return (matrix + matrix.T).T

    @lazy
    def root(self) -> Array:
        """The lower Cholesky factor of the static terms' precision, given the data."""
        both = zip((self.rows, self.static), self.likelihood.sites_of_weights, strict=True)
        return cholesky(self._precision(*both), lower=True, overwrite_a=True, check_finite=False)

    def whiten(self, data: Array) -> Array:
        """Return each row's error given its neighbours, in standard deviations."""
        return sparse.whiten(self.rows.blocks, self.rows.weights, data)

    def _whiten_back(self, errors: Array) -> Array:
        return sparse.whiten_back(self.rows.blocks, self.rows.weights, errors, len(self.site))

    def offsets(self, data: Array, rng: np.random.Generator | None = None) -> Array:
        """Draw the static terms at the sites given the data. With no generator, their mean."""
        natural_mean = np.bincount(self.site, self._whiten_back(self.whiten(data)))
        half = solve_triangular(self.root, natural_mean, lower=True, check_finite=False)
        half += 0.0 if rng is None else rng.standard_normal(len(half))
        return solve_triangular(self.root, half, lower=True, trans="T", check_finite=False)

    def colour(self, normals: Array) -> Array:
        """Return the data that standard normals give: one for each row, then one for each site."""
        count = len(self.site)
        nothing = np.empty(0)
        data = sparse.colour(self.rows.blocks, self.rows.weights, normals[:count], nothing)
        if self.apart:
            static = self.static
            at_sites = sparse.colour(static.blocks, static.weights, normals[count:], nothing)
            data += at_sites[self.site]
        return data

    def score(self, data: Array) -> Array:
        """Return minus the precision times ``data``."""
        if self.apart:
            data = data - self.offsets(data)[self.site]
        return -self._whiten_back(self.whiten(data))

    def evaluate(self, data: Array, slopes: bool = True) -> tuple[float, Array, Array]:
        """As `VecchiaLikelihood.evaluate`. Without ``slopes``, the gradients are zero.

        With ``x = y - Z offsets``, the gradient in the entries of ``U`` is

            diag(1 / U_ii) - (U x) x' - U Z A^-1 Z'

        and likewise for ``V``, with ``x = offsets`` and ``Z = I``. Unless the static terms are
        apart, ``x = y`` and the last term is absent.
        """
        value = -0.5 * LOG_2PI * len(self.rows.blocks.kind)
        terms = [(self.rows, data)]
        if self.apart:
            offsets = self.offsets(data)
            terms = [(self.rows, data - offsets[self.site]), (self.static, offsets)]
            value -= np.log(self.root.diagonal()).sum()
        errors = [sparse.whiten(factor.blocks, factor.weights, x) for factor, x in terms]
        for (factor, _), error in zip(terms, errors, strict=True):
            value += factor.blocks.counts @ np.log(factor.weights[:, -1]) - 0.5 * error @ error
        d_theta = np.zeros(len(NAMES))
        if not slopes:
            return value, np.zeros(len(data)), d_theta
        # The gradient is the mean, over the static terms' posterior, of the one given those terms.
        if self.apart:
            spread = lapack.dpotri(self.root, lower=True)[0].T
            spread = spread + np.triu(spread, 1).T
        for i, (factor, x) in enumerate(terms):
            counts = factor.blocks.counts
            weights = factor.weights
            d_weights = sparse.products(factor.blocks, -errors[i], x)
            d_weights[:, -1] += counts / weights[:, -1]
            if self.apart:
                sites = self.likelihood.sites_of_weights[i]
                d_weights -= sparse.precision_back(sites, counts, weights, spread)
            d_theta += factor.pull_back(d_weights)
        return value, -self._whiten_back(errors[0]), d_theta

    def innovations(self, values: Array) -> tuple[Array, Array]:
        """Return each value's standardised error given all earlier ones, and its log density.

        With static terms ``s`` apart, the whitened rows are ``U y = U Z s + N(0, I)``, and a chunk
        of ``U Z`` is the ``design`` of a Kalman update of ``s``.
        """
        blocks = self.rows.blocks
        errors = self.whiten(self.likelihood.to_data(values))
        log_widths = -np.log(self.rows.weights[blocks.kind, -1])
        if self.apart:  # a Kalman filter, whose state is the static terms
            prior = self._precision((self.static, self.likelihood.sites_of_weights[1]))
            spread = cho_solve((cholesky(prior, lower=True), True), np.eye(len(prior)))
            mean = np.zeros(len(prior))
            for start in range(0, len(errors), _CHUNK):
                chunk = slice(start, start + _CHUNK)
                sites = self.site[blocks.members[chunk]]
                weights = self.rows.weights[blocks.kind[chunk]]
                design = np.zeros((len(sites), len(mean)))
                np.add.at(design, (np.arange(len(sites))[:, None], sites), weights)
                shared = design @ spread
                root = cholesky(shared @ design.T + np.eye(len(design)), lower=True)
                gain = solve_triangular(root, shared, lower=True)
                errors[chunk] = solve_triangular(root, errors[chunk] - design @ mean, lower=True)
                log_widths[chunk] += np.log(root.diagonal())
                mean = mean + errors[chunk] @ gain
                spread = spread - gain.T @ gain
        terms = -0.5 * (errors**2 + LOG_2PI) - log_widths
        return self.likelihood.to_values(errors), self.likelihood.to_values(terms)
