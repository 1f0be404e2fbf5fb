"""Joint draws at new places and times.

The targets are put after the data, and each is drawn given its neighbours among the data and the
targets before it. Static terms that are apart are drawn first, in the same way over the sites.
"""

import numpy as np
from scipy.spatial import KDTree

from ..gaps.impute import SolverError
from ..jit import Array
from . import sparse
from .blocks import Blocks, Factor, make_blocks
from .covariance import Covariance, Points, Rows
from .likelihood import PointGaussian, PointLikelihood, span, tempered
from .neighbours import neighbours, number_sites
from .table import STATION_SD

# A place is a known station within this share of the network's size: the rounding of a position.
_SAME_PLACE = 5e-7
_WILD = 20.0  # times the largest value that could be expected


def _sites_of(known: Points, x: Array, y: Array) -> tuple[Rows, Points]:
    """Return the site of each place, and the known sites followed by the new ones."""
    size, count = max(np.ptp(known.x), np.ptp(known.y)), len(known.x)
    tree = KDTree(np.column_stack([known.x, known.y]))
    site = tree.query(np.column_stack([x, y]), distance_upper_bound=_SAME_PLACE * size)[1]
    if not (is_new := site == count).any():
        return site.astype(np.int32), known
    numbers, first = number_sites(x[is_new], y[is_new])
    site[is_new] += numbers
    x, y = np.r_[known.x, x[is_new][first]], np.r_[known.y, y[is_new][first]]
    return site.astype(np.int32), Points(x, y, np.zeros(len(x)), span(0, len(x)), 0, count)


def _after(covariance: Covariance, points: Points, first: int, count: int) -> Blocks:
    """Return the blocks of the points from ``first`` on."""
    wanted = span(first, len(points.x))
    groups = [(span(0, first), count), (wanted, count // 2)] if first else [(wanted, count)]
    return make_blocks(points, neighbours(covariance.terms, points, groups, wanted, count * 3 // 2))


class Targets:
    """Points at ``where``, shape (3, n), to draw ``given`` a likelihood's data, or from nothing."""

    def __init__(self, likelihood: PointLikelihood, where: Array, given: bool) -> None:
        own, known, guide = likelihood.points, likelihood.sites, likelihood.rule.guide
        self.site, self.sites = _sites_of(known, where[0], where[1])
        distinct, self.which = np.unique(where[2] + 1j * self.site, return_inverse=True)
        site, first = distinct.imag.astype(np.int32), len(own.x) * given
        x, y = np.r_[own.x[:first], self.sites.x[site]], np.r_[own.y[:first], self.sites.y[site]]
        t, site = np.r_[own.t[:first], distinct.real], np.r_[own.site[:first], site]
        self.points = Points(x, y, t, site, first, own.n_stations)
        covariance = Covariance(tempered(guide), static=not likelihood.rule.apart)
        self.blocks = _after(covariance, self.points, first, likelihood.rule.count)
        self.site_blocks = None
        if likelihood.rule.apart and len(self.sites.x) > len(known.x):
            covariance = Covariance(guide, moving=False)
            self.site_blocks = _after(covariance, self.sites, len(known.x), likelihood.rule.count)

    def _factors(self, gaussian: PointGaussian) -> list[Factor]:
        if self not in gaussian.kept:
            gaussian.kept[self] = factors = [Factor(gaussian.covariance, self.points, self.blocks)]
            if gaussian.apart and self.site_blocks is not None:
                factors.append(Factor(gaussian.static.covariance, self.sites, self.site_blocks))
        return gaussian.kept[self]

    def draw(
        self, gaussian: PointGaussian, data: Array, observed: bool, rng: np.random.Generator
    ) -> Array:
        """Draw the terms other than the noise, given data that is empty if none was ``given``.

        A known station has its own effect. A new place has one only if it is to be ``observed``.
        """

        def follow(factor: Factor, before: Array) -> Array:
            normals = rng.standard_normal(len(factor.blocks.kind))
            return sparse.colour(factor.blocks, factor.weights, normals, before)

        (moving, *new), known = self._factors(gaussian), self.points.n_stations
        offsets = np.zeros(len(self.sites.x))
        if gaussian.apart:
            own = gaussian.offsets(data, rng) if len(data) else follow(gaussian.static, data)
            offsets = np.r_[own, follow(new[0], own)] if new else own
            data = data - offsets[self.points.site[: len(data)]]
        values = follow(moving, data)[self.which]
        if not np.abs(values).max() <= _WILD * (np.abs(data).max(initial=0) + moving.covariance.sd):
            raise SolverError(
                "The draws grew without bound, because the field is too smooth for places so close "
                "together. Ask for fewer places, or refit with a smaller nu or more neighbours."
            )
        if observed:
            offsets[known:] += gaussian.theta[STATION_SD] * rng.standard_normal(
                len(offsets) - known
            )
        return values + offsets[self.site]
