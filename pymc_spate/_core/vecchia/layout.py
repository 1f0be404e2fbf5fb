"""The order in which a prediction draws each field, and the neighbours of each point in it.

The moving field is drawn at any knots, at the data's rows, and then at the prediction locations.
The static one is drawn at the data's sites, and then at the new ones. Among prediction locations,
the coarsest come first and have more neighbours: they carry the large scales, which decide a
total's spread.
"""

import math

import numpy as np
from scipy.spatial import KDTree

from ..interval import waits_at_sites
from ..jit import Array, Indices
from .blocks import Blocks, make_blocks
from .covariance import Covariance, Points, Rows
from .likelihood import VecchiaLikelihood, span, tempered
from .neighbours import neighbours, number_sites
from .table import STATIC_SD, STATION_SD

# A place is a known station within this share of the network's size: the rounding of a position.
_SAME_PLACE = 5e-7
# Numbers of neighbours. Coarse locations have twice as many as fine ones, and at least the fewest.
_AT_DATA = 30
_MORE_WITH_KNOTS = 10
_FEWEST_AT_COARSE = 60
_AT_FINE = {3000: 60, 20_000: 30, math.inf: 20}  # by the most locations that each serves
_AT_SCATTERED = 30  # for fewer locations at a time than a map has
_MAP = 64  # locations
_COARSE_SHARE = 1 / 16
_FEWEST_COARSE = 64
_MOST_COARSE = 1000
_KNOTS_A_SIDE = 4
_ROWS_FOR_EACH_LATTICE = 32


def moving_field(theta: Array) -> Covariance:
    """Return the moving field's covariance. At points with no noise, that is all it holds."""
    return Covariance(theta, static=False)


def static_field(theta: Array) -> Covariance:
    """Return the static field's covariance, with no station effects."""
    return Covariance(np.where(np.arange(len(theta)) == STATION_SD, 0.0, theta), moving=False)


class Layout:
    """Prediction locations ``where``, shape (3, n), after a likelihood's rows if ``given``.

    Neighbours are chosen at ``theta``. Each list of blocks is drawn in order.
    """

    def __init__(
        self, likelihood: VecchiaLikelihood, where: Array, theta: Array, given: bool
    ) -> None:
        rows = likelihood.points
        self.n_known = len(likelihood.sites.x)
        self.site, self.sites = _sites_of(likelihood.sites, where[0], where[1])
        t, site, self.which = _in_order(where[2], self.site)
        before = [_knots(rows, len(self.sites.x)), rows] if given else []
        self.points = _joined(
            *before, Points(self.sites.x[site], self.sites.y[site], t, site, 0, 0)
        )
        moving = moving_field(tempered(theta, rows))
        self.first = len(self.points.x) - len(t)
        self.at_data = (
            _at_data(moving, self.points, len(before[0].x), self.first) if given else None
        )
        self.at_locations = _stages(moving, self.points, self.first)
        self.at_known_sites = None
        self.at_new_sites = []
        if theta[STATIC_SD] > 0:
            self.at_known_sites = _at_data(static_field(theta), self.sites, 0, self.n_known)
            self.at_new_sites = _stages(static_field(theta), self.sites, self.n_known)


def _sites_of(known: Points, x: Array, y: Array) -> tuple[Rows, Points]:
    """Return the site of each place, and the known sites followed by the new ones."""
    size = max(np.ptp(known.x), np.ptp(known.y))
    count = len(known.x)
    tree = KDTree(np.column_stack([known.x, known.y]))
    site = tree.query(np.column_stack([x, y]), distance_upper_bound=_SAME_PLACE * size)[1]
    if not (is_new := site == count).any():
        return site.astype(np.int32), known
    numbers, first = number_sites(x[is_new], y[is_new])
    site[is_new] += numbers
    x, y = np.r_[known.x, x[is_new][first]], np.r_[known.y, y[is_new][first]]
    return site.astype(np.int32), Points(x, y, np.zeros(len(x)), span(0, len(x)), 0, count)


def _in_order(t: Array, site: Rows) -> tuple[Array, Rows, Indices]:
    """Return the distinct times and sites in the order of drawing, and where each given one is."""
    by_site, which = np.unique(site + 1j * t, return_inverse=True)
    is_fine = np.arange(len(by_site)) >= _count_coarse(len(by_site))
    order = np.lexsort((by_site.real, by_site.imag, is_fine))
    return by_site.imag[order], by_site.real[order].astype(np.int32), np.argsort(order)[which]


def _knots(rows: Points, first_site: int) -> Points:
    """Return a coarse lattice over scattered rows, at many of their times; or none for stations.

    The field there is drawn first. It carries the changes of the whole map from time to time, which
    rows at ever new places pass on poorly.
    """
    times = np.unique(rows.t)
    count = min(len(times), len(rows.t) // _ROWS_FOR_EACH_LATTICE)
    if len(times) == 1 or len(waits_at_sites(rows.t, rows.site)):
        count = 0
    times = times[np.linspace(0, len(times) - 1, count).round().astype(int)]
    middles = (np.arange(_KNOTS_A_SIDE) + 0.5) / _KNOTS_A_SIDE
    axes = (axis.min() + np.ptp(axis) * middles for axis in (rows.x, rows.y))
    t, x, y = (axis_values.ravel() for axis_values in np.meshgrid(times, *axes, indexing="ij"))
    return Points(x, y, t, first_site + span(0, len(t)) % _KNOTS_A_SIDE**2, 0, 0)


def _joined(*groups: Points) -> Points:
    """Put points one after another, with no noise and no station effects."""
    x = np.concatenate([group.x for group in groups])
    y = np.concatenate([group.y for group in groups])
    t = np.concatenate([group.t for group in groups])
    site = np.concatenate([group.site for group in groups])
    return Points(x, y, t, site, 0, 0)


def _at_data(covariance: Covariance, points: Points, n_knots: int, stop: int) -> Blocks:
    """Return the blocks of any knots, and of the data's points."""
    groups = [(span(0, n_knots), _AT_DATA // 2)] if n_knots else []
    groups.append((span(n_knots, stop), _AT_DATA * 2 // 3))
    count = _AT_DATA + (_MORE_WITH_KNOTS if n_knots else 0)
    return make_blocks(points, neighbours(covariance.terms, points, groups, span(0, stop), count))


def _count_coarse(total: int) -> int:
    return min(total, _MOST_COARSE, max(round(_COARSE_SHARE * total), _FEWEST_COARSE))


def _stages(covariance: Covariance, points: Points, first: int) -> list[Blocks]:
    """Return the blocks of the points from ``first`` on: the coarse ones, and then any others."""
    stop = len(points.x)
    stages = []
    middle = first + _count_coarse(stop - first)
    fine = next(count for most, count in _AT_FINE.items() if stop - first <= most)
    if stop - first < _MAP * len(np.unique(points.t[first:])):
        fine = min(fine, _AT_SCATTERED)
    coarse = max(2 * fine, _FEWEST_AT_COARSE)
    for start, end, count in ((first, middle, coarse), (middle, stop, fine)):
        if len(wanted := span(start, end)):
            groups = [(span(0, start), count // 3), (wanted, count // 2)]
            stages.append(
                make_blocks(points, neighbours(covariance.terms, points, groups, wanted, count))
            )
    return stages
