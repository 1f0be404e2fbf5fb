"""Joint draws at new places and times.

`Kriging` draws each field at the data's points. The targets are put after those, and each is drawn
given its neighbours among them and the targets before it.

What the neighbours miss of the mean is small at any one target, but it adds up in a total. So it is
measured once, at reference parameters and with every pair's own covariance, and added to each draw.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..gaps.impute import SolverError
from ..interval import waits_at_sites
from ..jit import Array, Indices
from ..spectrum import TAU2
from . import batches, exact
from .blocks import Blocks, Factor, make_blocks
from .covariance import Covariance, Points, Rows
from .kriging import Fields, Kriging, Normals
from .likelihood import PointGaussian, PointLikelihood, has_static, keeps_apart, span, tempered
from .neighbours import neighbours, number_sites
from .table import STATIC_SD, STATION_SD

# A place is a known station within this share of the network's size: the rounding of a position.
_SAME_PLACE = 5e-7
_WILD = 20.0  # times the largest value that could be expected
# Pairs of a row with a row or a target. The exact mean takes some seconds for the most, and with few
# it is refined once more.
_FEW_PAIRS, _MOST_PAIRS = 2e7, 1e9
# The targets at the coarsest places come first, and have more neighbours. They carry the large
# scales, which decide the spread of a total. The others lie between them, and need fewer.
_AT_DATA, _AT_COARSE, _AT_FINE = 30, 60, 30
_MANY_TARGETS, _AT_MANY = 20_000, 20
_KNOTS, _ROWS_PER_FRAME, _OF_KNOTS = 4, 32, 10  # to a side; at least; and more neighbours for them
_COARSE_SHARE, _FEWEST_COARSE, _MOST_COARSE = 1 / 16, 64, 1000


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


def _with_static_apart(likelihood: PointLikelihood) -> PointLikelihood:
    """Return the likelihood that preconditions best. A linked family's has no static terms apart."""
    rule, points = likelihood.rule, likelihood.points
    if (
        rule.apart
        or not has_static(rule.guide)
        or not keeps_apart(len(points.x), points.n_stations)
    ):
        return likelihood
    return replace(likelihood, rule=replace(rule, apart=True), swept=[])


def _moving(theta: Array) -> Covariance:
    return Covariance(theta, static=False)


def _static(theta: Array) -> Covariance:
    """Return the static field's covariance, with no station effects."""
    return Covariance(np.where(np.arange(len(theta)) == STATION_SD, 0.0, theta), moving=False)


def _blocks(covariance: Covariance, points: Points, first: int, stop: int, count: int) -> Blocks:
    """Return the blocks of a range of points, each with so many neighbours."""
    wanted = span(first, stop)
    groups = (
        [(span(0, first), count // 3), (wanted, count // 2)] if first else [(wanted, count // 2)]
    )
    return make_blocks(points, neighbours(covariance.terms, points, groups, wanted, count))


def _knots(rows: Points, first_site: int) -> Points:
    """Return a coarse lattice over scattered rows, at many of their times; or none for stations.

    The field there is drawn first. It carries the changes of the whole map from time to time, which
    rows at ever new places pass on poorly.
    """
    times = np.unique(rows.t)
    count = min(len(times), len(rows.t) // _ROWS_PER_FRAME)
    if len(times) == 1 or len(waits_at_sites(rows.t, rows.site)):
        count = 0
    times = times[np.linspace(0, len(times) - 1, count).round().astype(int)]
    middles = (np.arange(_KNOTS) + 0.5) / _KNOTS
    axes = (axis.min() + np.ptp(axis) * middles for axis in (rows.x, rows.y))
    t, x, y = (own.ravel() for own in np.meshgrid(times, *axes, indexing="ij"))
    return Points(x, y, t, first_site + span(0, len(t)) % _KNOTS**2, 0, 0)


def _joined(*groups: Points) -> Points:
    """Put points one after another, with no noise and no station effects."""
    x, y, t, site = (np.concatenate(own) for own in zip(*(own[:4] for own in groups), strict=True))
    return Points(x, y, t, site, 0, 0)


def _at_data(covariance: Covariance, points: Points, n_knots: int, stop: int) -> Blocks:
    """Return the blocks of the knots and the rows."""
    groups = [(span(0, n_knots), _AT_DATA // 2)] if n_knots else []
    groups.append((span(n_knots, stop), _AT_DATA * 2 // 3))
    count = _AT_DATA + _OF_KNOTS * bool(n_knots)
    return make_blocks(points, neighbours(covariance.terms, points, groups, span(0, stop), count))


def _count_coarse(total: int) -> int:
    return min(total, _MOST_COARSE, max(round(_COARSE_SHARE * total), _FEWEST_COARSE))


def _stages(covariance: Covariance, points: Points, first: int) -> list[Blocks]:
    """Return the blocks of the points from ``first`` on: the coarse ones, and then any others."""
    stop = len(points.x)
    middle = first + _count_coarse(stop - first)
    fine = _AT_MANY if stop - first > _MANY_TARGETS else _AT_FINE
    stages = (first, middle, _AT_COARSE), (middle, stop, fine)
    return [_blocks(covariance, points, *stage) for stage in stages if stage[0] < stage[1]]


def _in_order(t: Array, site: Rows) -> tuple[Array, Rows, Indices]:
    """Return the distinct times and sites in the order of drawing, and where each given one is."""
    by_site, which = np.unique(site + 1j * t, return_inverse=True)
    is_fine = np.arange(len(by_site)) >= _count_coarse(len(by_site))
    order = np.lexsort((by_site.real, by_site.imag, is_fine))
    return by_site.imag[order], by_site.real[order].astype(np.int32), np.argsort(order)[which]


class _Factors(NamedTuple):
    """What draws at one set of parameters share."""

    kriging: Kriging | None  # unless draws are free
    moving: list[Factor]  # at the targets
    static: list[Factor]  # at the new sites
    static_at_known: Factor | None


class Targets:
    """Points at ``where``, shape (3, n), to draw given a likelihood's data, or from nothing.

    ``theta`` is typical of the parameters that will be drawn at, and ``data`` of the data. With no
    ``data``, draws are free.
    """

    def __init__(
        self, likelihood: PointLikelihood, where: Array, theta: Array, data: Array | None
    ) -> None:
        own, self.n_known = likelihood.points, len(likelihood.sites.x)
        self.site, self.sites = _sites_of(likelihood.sites, where[0], where[1])
        t, site, self.which = _in_order(where[2], self.site)
        x, y = self.sites.x[site], self.sites.y[site]
        before = [] if data is None else [_knots(own, len(self.sites.x)), own]
        self.points = _joined(*before, Points(x, y, t, site, 0, 0))
        moving, first = _moving(tempered(theta, own)), len(self.points.x) - len(t)
        self._at_data = None
        if data is not None:
            self._at_data = _at_data(moving, self.points, first - len(data), first)
        self._at_targets = _stages(moving, self.points, first)
        self._at_known, self._at_new = None, []
        if theta[STATIC_SD] > 0:
            self._at_known = _blocks(_static(theta), self.sites, 0, self.n_known, _AT_DATA)
            self._at_new = _stages(_static(theta), self.sites, self.n_known)
        self._near = _with_static_apart(likelihood).at(theta)
        self._correction = np.zeros(len(self.which))
        if data is not None and (pairs := first * (first / 2 + len(t))) <= _MOST_PAIRS:
            self._correction = self._missed(data, 2 if pairs < _FEW_PAIRS else 1)

    def _factors(self, gaussian: PointGaussian) -> _Factors:
        if self not in gaussian.kept:
            theta, moving, static = gaussian.theta, _moving(gaussian.theta), _static(gaussian.theta)
            kriging, known, new = None, None, []
            if self._at_known is not None and theta[STATIC_SD] > 0:
                known = Factor(static, self.sites, self._at_known)
                new = [Factor(static, self.sites, blocks) for blocks in self._at_new]
            if self._at_data is not None:
                at_data = Factor(moving, self.points, self._at_data)
                kriging = Kriging(theta, at_data, known, theta[TAU2], self._near)
            at_targets = [Factor(moving, self.points, blocks) for blocks in self._at_targets]
            gaussian.kept[self] = _Factors(kriging, at_targets, new, known)
        return gaussian.kept[self]

    def _follow(self, factors: _Factors, fields: Fields, normals: Normals) -> Array:
        """Draw the sum of the terms at the targets, given the terms at the data."""
        static = np.zeros((len(self.sites.x), batches.DRAWS))
        static[: self.n_known] = fields.static + fields.stations
        if factors.static:
            static[self.n_known :] = _after(factors.static, fields.static, normals)
        moving = _after(factors.moving, fields.moving, normals)
        return moving.take(self.which, axis=0) + static.take(self.site, axis=0)

    def _missed(self, data: Array, passes: int) -> Array:
        """Return the exact mean at the targets, less the one that the neighbours give.

        With ``a`` the neighbours' kriging weights, the exact mean is ``K(targets, data) a`` plus
        the kriging of ``data - K a``. That remainder is small, so the neighbours serve for it.
        Further ``passes`` make it smaller.
        """
        factors, theta, count = self._factors(self._near), self._near.theta, len(data)
        kriging, site = factors.kriging, self._near.site
        assert kriging is not None

        def mean(weights: Array) -> Array:
            return self._follow(factors, kriging.spread(weights), _zeros)[:, 0]

        covariance, knots = factors.moving[0].covariance, np.zeros(kriging.n_knots)
        static = Covariance(theta, moving=False)
        weights = first = kriging.solve(_columns([data]))
        for _ in range(passes):
            own = weights[:, 0].copy()
            moving = exact.product(covariance, self.points, np.r_[knots, own])[len(knots) :]
            at_sites = exact.product(static, self.sites, np.bincount(site, own))
            remainder = data - moving[:count] - at_sites[site] - kriging.noise * own
            change = kriging.solve(_columns([remainder]))
            weights = weights + change
        return moving[count:][self.which] + at_sites[self.site] + mean(change) - mean(first)

    def draw(
        self,
        gaussian: PointGaussian,
        data: Sequence[Array],
        observed: bool,
        rngs: Sequence[np.random.Generator],
    ) -> Array:
        """Draw the terms other than the noise, shape (draw, target), for up to `DRAWS` generators.

        Each has its own data, unless draws are free. A known station has its own effect. A new
        place has one only if it is to be ``observed``.
        """

        def normals(count: int) -> Array:
            return _columns([rng.standard_normal(count) for rng in rngs])

        factors, station_sd = self._factors(gaussian), gaussian.theta[STATION_SD]
        if factors.kriging is not None:
            fields = factors.kriging.given(_columns(data), normals)
        else:
            known, nothing = factors.static_at_known, _zeros(0)
            static = _zeros(self.n_known) if known is None else _after([known], nothing, normals)
            fields = Fields(nothing, static, station_sd * normals(self.n_known))
        values = self._follow(factors, fields, normals)
        expected = (
            max(np.abs(own).max(initial=0) for own in fields) + factors.moving[0].covariance.sd
        )
        if not np.abs(values).max() <= _WILD * (expected + gaussian.theta[STATIC_SD]):
            raise SolverError(
                "The draws grew without bound, because the field is too smooth for places so close "
                "together. Ask for fewer places, or refit with a smaller nu."
            )
        if observed and station_sd:
            effects = np.vstack([_zeros(self.n_known), normals(len(self.sites.x) - self.n_known)])
            values += station_sd * effects.take(self.site, axis=0)
        return values.T[: len(rngs)] + self._correction


def _after(stages: list[Factor], before: Array, normals: Normals) -> Array:
    """Draw the points of each factor in turn, given the values before them."""
    values = before
    for factor in stages:
        errors = normals(len(factor.blocks.kind))
        values = np.vstack([values, batches.colour(factor.blocks, factor.weights, errors, values)])
    return values[len(before) :]


def _zeros(count: int) -> Array:
    return np.zeros((count, batches.DRAWS))


def _columns(vectors: Sequence[Array]) -> Array:
    """Put vectors side by side, with zeros in the columns that are left."""
    out = _zeros(len(vectors[0]))
    out[:, : len(vectors)] = np.transpose(vectors)
    return out
