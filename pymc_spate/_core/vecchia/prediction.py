"""Joint draws at new places and times: the prediction locations.

`Kriging` draws each field at the data's points. The prediction locations are put after those, and
each is drawn given its neighbours among them and the locations before it. With ``g`` its weights,

    value = (normal - sum over neighbours of g[k] values[k]) / g[-1]

What the neighbours miss of the mean is small at any one location, but it adds up in a total. So it
is measured once, at typical parameters and with every pair's exact covariance, and added to each
draw.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ..gaps.impute import SolverError
from ..jit import Array
from . import batches, exact
from .blocks import Factor
from .covariance import Covariance, Points
from .kriging import Fields, Kriging, Normals
from .layout import Layout, moving_field, static_field
from .likelihood import VecchiaGaussian, VecchiaLikelihood, has_static, keeps_apart
from .table import STATIC_SD, STATION_SD

_WILD = 20.0  # times the largest value that could be expected
# The exact mean takes some seconds for so many pairs of a row with a row or a prediction location.
# Steps that refine it may take the spare ones.
_MOST_PAIRS = 1e9
_SPARE_PAIRS = 5e6
_MOST_STEPS = 6


def _with_static_apart(likelihood: VecchiaLikelihood) -> VecchiaLikelihood:
    """Return the likelihood that preconditions best, which a non-Gaussian model's may not be."""
    rule = likelihood.rule
    points = likelihood.points
    apart = has_static(rule.reference) and keeps_apart(len(points.x), points.n_stations)
    if rule.apart or not apart:
        return likelihood
    return replace(likelihood, rule=replace(rule, apart=True), swept=[])


class _Factors(NamedTuple):
    """What draws at one set of parameters share."""

    kriging: Kriging | None  # unless draws are free
    moving: list[Factor]  # at the prediction locations
    static: list[Factor]  # at the new sites
    static_at_known: Factor | None


class VecchiaPredictor:
    """Points at ``where``, shape (3, n), to draw given a likelihood's data, or from nothing.

    ``theta`` is typical of the parameters that will be drawn at, and ``data`` of the data. With no
    ``data``, draws are free.
    """

    def __init__(
        self, likelihood: VecchiaLikelihood, where: Array, theta: Array, data: Array | None
    ) -> None:
        layout = Layout(likelihood, where, theta, data is not None)
        self.layout = layout
        self._near = _with_static_apart(likelihood).at(theta)
        self._correction = np.zeros(len(layout.which))
        pairs = layout.first * (len(layout.points.x) - layout.first / 2)
        if data is not None and data.any() and pairs <= _MOST_PAIRS:
            self._correction = self._missed(data)

    def _factors(self, gaussian: VecchiaGaussian) -> _Factors:
        if self not in gaussian.kept:
            theta = gaussian.theta
            layout = self.layout
            moving = moving_field(theta)
            static = static_field(theta)
            kriging = None
            known = None
            new = []
            if layout.at_known_sites is not None and theta[STATIC_SD] > 0:
                known = Factor(static, layout.sites, layout.at_known_sites)
                new = [Factor(static, layout.sites, blocks) for blocks in layout.at_new_sites]
            if layout.at_data is not None:
                at_data = Factor(moving, layout.points, layout.at_data)
                kriging = Kriging(theta, at_data, known, self._near)
            at_locations = [Factor(moving, layout.points, blocks) for blocks in layout.at_locations]
            gaussian.kept[self] = _Factors(kriging, at_locations, new, known)
        return gaussian.kept[self]

    def _follow(self, factors: _Factors, fields: Fields, normals: Normals) -> Array:
        """Draw the sum of the terms at the prediction locations, given the terms at the data."""
        layout = self.layout
        static = np.zeros((len(layout.sites.x), batches.DRAWS))
        static[: layout.n_known] = fields.static + fields.stations
        if factors.static:
            static[layout.n_known :] = _after(factors.static, fields.static, normals)
        moving = _after(factors.moving, fields.moving, normals)
        return moving.take(layout.which, axis=0) + static.take(layout.site, axis=0)

    def _missed(self, data: Array) -> Array:
        """Return the exact mean at the prediction locations, less what the neighbours give.

        For any weights ``a``, the exact mean is ``K(locations, data) a`` plus the kriging of
        ``data - K a``. Conjugate gradients make that remainder small, as far as there is time, and
        the neighbours serve for what is left.
        """
        layout = self.layout
        factors = self._factors(self._near)
        site = self._near.site
        kriging = factors.kriging
        static = Covariance(self._near.theta, moving=False)
        assert kriging is not None

        def covariances(weights: Array, count: int) -> tuple[Array, Array]:
            """Return the moving part at the first so many points, and the rest by site."""
            x, y, t, places = layout.points[:4]
            points = Points(x[:count], y[:count], t[:count], places[:count], 0, 0)
            padded = np.r_[np.zeros(kriging.n_knots), weights]
            moving = exact.product(factors.moving[0].covariance, points, padded)
            sites = layout.sites if count > layout.first else self._near.likelihood.sites
            by_site = np.asarray(np.bincount(site, weights), dtype=float)
            return moving[kriging.n_knots :], exact.product(static, sites, by_site)

        def at_data(weights: Array, moving: Array, lasting: Array) -> Array:
            return moving[: len(data)] + lasting[site] + kriging.noise * weights

        def solve(values: Array) -> Array:
            size = np.abs(values).max() / self._near.covariance.sd or 1.0  # for a tight tolerance
            return kriging.solve(_columns([values / size]))[:, 0] * size

        rough = solve(data)
        weights = rough
        if steps := min(int(_SPARE_PAIRS / (len(data) ** 2 / 2)), _MOST_STEPS):
            shape = len(data), len(data)
            product = LinearOperator(
                shape, lambda a: at_data(a, *covariances(a, layout.first)), dtype=float
            )
            inverse = LinearOperator(shape, solve, dtype=float)
            weights = cg(product, data, rough, rtol=1e-4, maxiter=steps, M=inverse)[0]
        moving, lasting = covariances(weights, len(layout.points.x))
        change = solve(data - at_data(weights, moving, lasting)) - rough
        fields = kriging.spread(_columns([change]))
        mean = moving[len(data) :][layout.which] + lasting[layout.site]
        return mean + self._follow(factors, fields, _zeros)[:, 0]

    def draw(
        self,
        gaussian: VecchiaGaussian,
        data: Sequence[Array],
        observed: bool,
        rngs: Sequence[np.random.Generator],
    ) -> Array:
        """Draw the terms other than the noise, shape (draw, location), for up to `DRAWS` draws.

        Each has a generator, and its data unless draws are free. A known station keeps its effect.
        A new place has one only if it is to be ``observed``.
        """

        def normals(count: int) -> Array:
            return _columns([rng.standard_normal(count) for rng in rngs])

        layout = self.layout
        factors = self._factors(gaussian)
        station_sd = gaussian.theta[STATION_SD]
        if factors.kriging is not None:
            fields = factors.kriging.given(_columns(data), normals)
        else:
            known = factors.static_at_known
            nothing = _zeros(0)
            static = _zeros(layout.n_known) if known is None else _after([known], nothing, normals)
            fields = Fields(nothing, static, station_sd * normals(layout.n_known))
        values = self._follow(factors, fields, normals)
        expected = (
            max(np.abs(term).max(initial=0) for term in fields) + factors.moving[0].covariance.sd
        )
        if not np.abs(values).max() <= _WILD * (expected + gaussian.theta[STATIC_SD]):
            raise SolverError(
                "The draws grew without bound, because the field is too smooth for places so close "
                "together. Ask for fewer places, or refit with a smaller nu."
            )
        if observed and station_sd:
            effects = np.vstack(
                [_zeros(layout.n_known), normals(len(layout.sites.x) - layout.n_known)]
            )
            values += station_sd * effects.take(layout.site, axis=0)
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
