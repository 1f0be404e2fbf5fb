"""The coordinates of group effects.

Sampled as they are, the effects of groups that say little make a funnel with their standard
deviation, and the joint mode is at zero. Divided by it, those of groups that say much make the
opposite one. So a coordinate here is a standard normal of the effects' rough posterior given the
standard deviations, and the coefficients give way to the effects as least squares would have them.

It is only a change of variables. How rough that posterior is affects the speed of MCMC, and not
its answer.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._core.jit import Array, Indices
from .priors import JointPrior
from .shifts import GroupEffects
from .specification import Specification

_LEAST_SD = 1e-9  # of the data's spread


class EffectCoordinates:
    """The map from ``z`` to *plain* coordinates, in which each effect is its own."""

    def __init__(self, spec: Specification, priors: JointPrior, free: list[int]) -> None:
        groups = [own for own in spec.shifts if isinstance(own, GroupEffects)]
        self.slots = [slot for own in groups for slot in spec.slots_of(own.name)]
        self.sds = [spec.slots[own.sd] for own in groups]
        self._group = np.repeat(range(len(groups)), [len(own.levels) for own in groups])
        trend = [*spec.slots_of("intercept"), *spec.slots_of("beta")]
        loose = [i for i, slot in enumerate(trend) if priors.each[slot].relative]
        self.at = np.searchsorted(free, self.slots)
        self._moved = np.searchsorted(free, [trend[i] for i in loose] + self.slots)
        self._unit = priors.each[self.slots[0]].scale
        information, n = _information(spec, groups, loose) * self._unit**2, len(loose)
        sds = np.array([priors.each[trend[i]].b for i in loose]) / self._unit
        within = information[:n, :n] + np.diag(1 / sds**2)
        given = np.linalg.solve(within, information[:n, n:])
        rest = information[n:, n:] - information[n:, :n] @ given
        self._precision, self._pull = rest[:-1, :-1], rest[:-1, -1] / self._unit
        sizes = np.array([priors.each[trend[i]].scale for i in loose]) / self._unit
        # How the effects move the plain coordinates: first the coefficients', then their own.
        self._moves = np.vstack([-given[:, :-1] / sizes[:, None], np.eye(len(self.slots))])

    def _relative(self, sds: Array) -> Array:
        return np.clip(sds / self._unit, _LEAST_SD, 1e4)

    def _posterior(self, sds: Array) -> tuple[Array, Array]:
        """Return a root ``L`` of the precision, and the mean times its transpose."""
        root = np.linalg.cholesky(self._precision + np.diag(1 / sds[self._group] ** 2))
        return root, linalg.solve_triangular(root, self._pull, lower=True, check_finite=False)

    def _effects(self, z: Array, sds: Array) -> tuple[Array, float, Array]:
        """Return the effects, their log density with the Jacobian, and `_posterior`'s root."""
        root, centre = self._posterior(sds)
        effects = linalg.solve_triangular(root.T, centre + z[self.at], check_finite=False)
        each = sds[self._group]
        logp = -np.square(effects / each).sum() / 2 - np.log(each * np.diag(root)).sum()
        return effects, float(logp), root

    def _with(self, z: Array, effects: Array) -> Array:
        plain = z.copy()
        plain[self.at] = 0.0
        plain[self._moved] += self._moves @ effects
        return plain

    def plain(self, z: Array, working: Array) -> Array:
        """Return the plain coordinates. Of the ``working`` values, only the sds are read."""
        if not np.isfinite(working[self.sds]).all():
            return z
        return self._with(z, self._effects(z, self._relative(working[self.sds]))[0])

    def encode(self, plain: Array, working: Array) -> Array:
        """Undo `plain`."""
        root, centre = self._posterior(self._relative(working[self.sds]))
        z = self._with(plain, -plain[self.at])
        z[self.at] = root.T @ plain[self.at] - centre
        return z

    def evaluate(
        self, z: Array, working: Array, of_plain: Any
    ) -> tuple[Array, Array, float, Array]:
        """Return what `Coordinates.evaluate` does, from its like for plain coordinates."""
        if not np.isfinite(working[self.sds]).all():
            return of_plain(z)
        sds = self._relative(working[self.sds])
        effects, own_logp, root = self._effects(z, sds)
        values, slopes, logp, d_logp = of_plain(self._with(z, effects))
        # Each coordinate's slope in the effects, and in their density.
        d_effects, d_own = np.zeros((len(z), len(effects))), np.zeros(len(z))
        d_effects[self.at] = linalg.lapack.dtrtri(root, lower=True)[0]
        d_own[self.at] = -d_effects[self.at] @ (effects / sds[self._group] ** 2)
        for slot, sd, step in zip(self.sds, sds, 1e-5 * np.diag(sds), strict=True):
            up, down = self._effects(z, sds + step), self._effects(z, sds - step)
            rate = slopes[1, :, slot] / (2e-5 * sd * self._unit)
            d_effects += np.outer(rate, up[0] - down[0])
            d_own += rate * (up[1] - down[1])
        by_effect, pull = self._moves.T @ slopes[:, self._moved], d_logp[self._moved] @ self._moves
        slopes[:, self.at], d_logp[self.at] = 0.0, 0.0
        slopes += d_effects @ by_effect
        return values, slopes, logp + own_logp, d_logp + d_effects @ pull + d_own

    def draw(self, thetas: Array, rng: np.random.Generator) -> None:
        """Draw the effects in each row of natural values, given its standard deviations."""
        sds = thetas[:, self.sds][:, self._group]
        thetas[:, self.slots] = sds * rng.standard_normal(sds.shape)


def _information(spec: Specification, groups: list[GroupEffects], loose: list[int]) -> Array:
    """Return the products of some coefficients' columns, the effects' and the residuals.

    They are under a rough covariance: noise, and a level in each of some nested tiles of a frame.
    """
    seen, residuals = spec.observations.seen, spec.least_squares()[2]
    centred = spec.design[:, seen] - spec.averages[:, None]
    trend = np.vstack([np.ones((int(spec.intercept), seen.sum())), centred])[loose].T
    members = [_indicator(own.at_data[seen], len(own.levels)) for own in groups]
    rest = residuals[seen]
    for own in members * 5:  # with the groups' means taken out, in turn
        rest = rest - own @ (rest @ own / np.maximum(own.sum(axis=0), 1))
    lost = min(sum(len(own.levels) for own in groups) / len(rest), 0.9)
    rest = rest / np.sqrt(1 - lost) if rest.std() > 1e-3 * spec.scales.spread else residuals[seen]
    blocks = [trend, *members, residuals[seen, None]]
    sums = sparse.hstack([sparse.csr_array(own) for own in blocks], format="csr")
    weights, information, means = None, 0.0, rest
    for parent in _tiles(spec):
        up = _indicator(parent, int(parent.max()) + 1).T.tocsr()
        variance = _spread_within(up, parent, means, weights)
        if weights is None:
            variance = max(variance, rest.var() / 20, 1e-8 * spec.scales.spread**2)
            weights = np.full(len(rest), 1 / variance)
            information, sums = (sums.T @ sums).toarray() / variance, sums / variance
        else:
            kept = sparse.diags_array(1 / (1 + variance * weights))
            information -= variance * (sums.T @ kept @ sums).toarray()
            sums, weights = kept @ sums, kept @ weights
        sums, means, weights = up @ sums, up @ (weights * means) / (up @ weights), up @ weights
    return np.asarray(information)


def _indicator(codes: Indices, count: int) -> Any:
    size = len(codes)
    return sparse.csr_array((np.ones(size), (np.arange(size), codes)), shape=(size, count))


def _spread_within(up: Any, parent: Indices, means: Array, weights: Array | None) -> float:
    """Return the variance among siblings' means beyond their errors, by the method of moments."""
    own = np.ones(len(means)) if weights is None else weights
    totals, freedom = up @ own, len(means) - up.shape[0]
    squares = own @ (means - (up @ (own * means) / totals)[parent]) ** 2
    size = own.sum() - (up @ own**2 / totals).sum()
    return max(squares - freedom * (weights is not None), 0.0) / size if freedom else 0.0


def _tiles(spec: Specification) -> list[Indices]:
    """Return the tile of each seen value, then each tile's parent, up to the whole of the data."""
    data = spec.observations
    if data.on_grid:
        frame, row, column = np.nonzero(data.seen)
        x, y, steps = data.x[column], data.y[row], data.steps[frame]
    else:
        x, y, steps = data.where(data.seen)
    frame = np.unique(np.rint(steps / data.interval), return_inverse=True)[1]
    depth = max(int(np.log(len(x) / (frame.max() + 1) / 2) / np.log(4)), 0)
    side = max(np.ptp(x), np.ptp(y)) * (1 + 1e-9) or 1.0
    column, row = (((own - own.min()) / side * 2**depth).astype(np.int64) for own in (x, y))
    keys = [(frame << 40) + (row >> k << 20) + (column >> k) for k in range(depth + 1)]
    parents: list[Indices] = []
    first = np.arange(len(x))
    for key in (*keys, 0 * frame):
        _, among, parent = np.unique(key[first], return_index=True, return_inverse=True)
        parents, first = [*parents, parent], first[among]
    return parents
