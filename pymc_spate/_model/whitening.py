"""Under a linked family, the latent values as a function of the parameters and of some normals.

Given the latent values, the parameters could barely move. So the sampler holds ``u`` instead, where

    w = mean + T (u + T' pull),   T T' close to (Q + H)^-1.

``Q`` is the field's precision, and ``H`` and ``pull`` are those of a Gaussian that resembles the
likelihood. Then ``u`` is close to standard normals that ignore the parameters. It is a change of
variables, so the posterior is exact however poor the resemblance is.
"""

from __future__ import annotations

import threading
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._core.jit import Array
from .._core.vecchia.posterior_factor import SAFE_DAMPING
from .._solvers import PosteriorFactor
from .likelihoods import NonGaussian
from .parameters import Values

if TYPE_CHECKING:
    from .model import Model

_MOST_NEWTON_STEPS, _MOST_ITERATIONS, _TOLERANCE = 30, 100, 0.02


class Centring:
    """The Gaussian that resembles the likelihood, at the latent mode under a model's guide.

    Unless they are *values*, which are at the data, arrays are as the support's filter takes them.
    """

    def __init__(self, model: Model) -> None:
        assert model.reference is not None and isinstance(model.spec.family, NonGaussian)
        self.model, self.family, self.solver = model, model.spec.family, model.solver
        self.reference, self._last = model.reference, threading.local()
        self._mode_data, informed = self._find_mode()
        self.mode = self.mean(self.reference) + self.to_values(self._mode_data)
        precisions, pull = self.resemblance(model.spec.named(self.reference), 0.0)
        self.damping = self.solver.damping(informed, precisions)
        informed = self.solver.informed(self.reference, precisions, self.damping, informed)
        # This puts the mode at normals of zero.
        self.origin = informed.whiten(self._mode_data) - informed.colour_back(pull)
        self.slots: list[int] = []
        self.corrections = np.empty((0, len(self.origin)))
        self.slots, self.corrections = self._correct(informed)

    def to_data(self, values: Array) -> Array:
        """Put values on the cells, with zero where there is none."""
        cells = np.zeros(self.model.unseen.shape)
        cells[self.model.family.seen] = values
        return self.solver.likelihood.to_data(cells)

    def to_values(self, data: Array) -> Array:
        """Apply the transpose of `to_data`."""
        return self.solver.likelihood.to_values(data)[self.model.family.seen]

    def mean(self, theta: Array) -> Array:
        """Return the trend's values."""
        seen = self.model.family.seen
        return np.broadcast_to(self.model.mean(theta), seen.shape)[seen]

    def _solve(self, informed: PosteriorFactor, weights: Array, right: Array) -> Array:
        """Return the normals at which a gradient in them, ``right`` at zero, would vanish."""

        def product(normals: Array) -> Array:
            data = informed.colour(normals)
            own = self.to_data(weights * self.to_values(data))
            return informed.colour_back(own - informed.prior(data)[1])

        operator = LinearOperator((len(right),) * 2, product, dtype=float)
        return cg(operator, right, rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS)[0]

    def _find_mode(self) -> tuple[Array, PosteriorFactor]:
        """Take Newton steps, of which the first expands the likelihood about rough values."""
        family, solver, theta = self.family, self.solver, self.reference
        p, mean = self.model.spec.named(theta), self.mean(theta)
        w, data = family.working(p)[family.seen], self.to_data(0 * mean)
        weights = family.curvature(w, p)
        informed = solver.informed(theta, solver.precisions(weights), SAFE_DAMPING)

        def height(data: Array) -> float:
            with np.errstate(all="ignore"):
                terms = family.terms(mean + self.to_values(data), p)[0]
                return informed.prior(data)[0] + terms.sum()

        for step in range(_MOST_NEWTON_STEPS):
            pull = family.terms(w, p)[1] + weights * (w - mean - self.to_values(data))
            pull = self.to_data(pull) + informed.prior(data)[1]
            normals = self._solve(informed, weights, informed.colour_back(pull))
            change, before = informed.colour(normals), height(data)
            for size in 0.5 ** np.arange(30):
                if (gain := height(data + size * change) - before) >= 0:
                    data = data + size * change
                    break
            weights = family.curvature(w := mean + self.to_values(data), p)
            informed = solver.informed(theta, solver.precisions(weights), SAFE_DAMPING, informed)
            if step and not gain > 1e-4 * len(w):
                break
        return data, informed

    def _correct(self, informed: PosteriorFactor) -> tuple[list[int], Array]:
        """Return the trend's parameters, and what ``T T'`` misses of the mode's slope in each.

        That slope is at the largest scales, where the factor is least close.
        """
        model, theta, rows = self.model, self.reference, {}
        weights = self.family.curvature(self.mode, model.spec.named(theta))
        mean, zeros = model.mean(theta), np.zeros(model.unseen.sum())
        pull = Centred(self, theta, informed)(zeros)[1]
        for slot in model.coordinates.free:
            step = 1e-3 * model.priors.each[slot].scale
            moved = theta + step * (np.arange(len(theta)) == slot)
            if np.any(model.mean(moved) != mean):
                change = Centred(self, moved, informed)(zeros)[1] - pull
                rows[slot] = self._solve(informed, weights, change / step)
        return [*rows], np.reshape([*rows.values()], (len(rows), len(zeros)))

    def resemblance(self, p: Values, mean: Array | float) -> tuple[Any, Array]:
        """Return the hints and the pull, given the trend's departure from the guide's."""
        precisions = self.solver.precisions(self.family.curvature(self.mode, p))
        slopes = self.to_data(self.family.terms(self.mode, p)[1])
        return precisions, slopes + precisions * (self._mode_data - mean)

    def at(self, theta: Array) -> Centred:
        """Fix the parameters. Each thread is apt to ask for the same ones again."""
        last = getattr(self._last, "centred", None)
        if last is None or not np.array_equal(last.theta, theta):
            self._last.centred = last = Centred(self, theta)
        return last


class Centred:
    """The change of variables at some parameters. ``informed`` is its factor, if that is known."""

    def __init__(
        self, centring: Centring, theta: Array, informed: PosteriorFactor | None = None
    ) -> None:
        model, self.centring, self.theta = centring.model, centring, theta
        self.p, self.mean = model.spec.named(theta), centring.mean(theta)
        departure = (
            np.zeros(model.unseen.shape) + model.mean(theta) - model.mean(centring.reference)
        )
        self._departure = model.solver.likelihood.to_data(departure)
        self.precisions, self._pull = centring.resemblance(self.p, self._departure)
        self.informed = informed or model.solver.informed(theta, self.precisions, centring.damping)
        self._shift = self.informed.colour_back(self._pull) + centring.origin
        self._shift += (theta - centring.reference)[centring.slots] @ centring.corrections

    def residuals(self, normals: Array) -> Array:
        """Return the latent variable less the trend, on the cells."""
        data = self.informed.colour(normals + self._shift)
        return self.centring.solver.likelihood.to_values(data)

    def normals(self, residuals: Array) -> Array:
        """Undo `residuals`."""
        data = self.centring.solver.likelihood.to_data(residuals)
        return self.informed.whiten(data) - self._shift

    def _evaluate(self, normals: Array) -> tuple[float, Array, Array, Array, Array]:
        data = self.informed.colour(normals + self._shift)
        w = self.mean + self.centring.to_values(data)
        terms, slopes = self.centring.family.terms(w, self.p)
        logp, score = self.informed.prior(data)
        return logp + terms.sum(), data, w, slopes, score + self.centring.to_data(slopes)

    def __call__(self, normals: Array) -> tuple[float, Array]:
        """Return the log density of the normals, up to a constant, and its gradient."""
        logp, *_, d_data = self._evaluate(normals)
        return logp, self.informed.colour_back(d_data)

    def loglik(self, normals: Array) -> float:
        """Return the joint log density of the normals and the data."""
        return self._evaluate(normals)[0] + self.centring.family.constants(self.p).sum()

    def gradient(self, normals: Array) -> tuple[float, Array]:
        """Return `loglik`, and its gradient in the parameters."""
        centring, informed, model = self.centring, self.informed, self.centring.model
        logp, data, w, slopes, d_data = self._evaluate(normals)
        d_normals = informed.colour_back(d_data)
        d_pull = informed.colour(d_normals)
        pairs = [(d_data, normals + self._shift), (self._pull, d_normals)]
        own, d_hints = informed.pull_back(data, pairs)
        d_theta = model.solver.slopes_of(own)
        d_theta[centring.slots] += centring.corrections @ d_normals
        d_mean = -model.solver.likelihood.to_values(self.precisions * d_pull)
        d_mean[model.family.seen] += slopes
        model.mean_back(d_mean, d_theta)

        def linear(name: str, value: float) -> float:
            p = {**self.p, name: value}
            precisions, pull = centring.resemblance(p, self._departure)
            own = centring.family.log_density(w, p).sum()
            return own + np.sum(d_hints * precisions) + np.vdot(d_pull, pull)

        for link in centring.family.link:
            if (slot := model.spec.slots[link.name]) in model.coordinates.free:
                x, step = self.theta[slot], 1e-6 * max(abs(self.theta[slot]), 1e-3 * link.signed)
                d_theta[slot] = (linear(link.name, x + step) - linear(link.name, x - step)) / (
                    2 * step
                )
        return logp + centring.family.constants(self.p).sum(), d_theta
