"""The Gaussian likelihood, with the field integrated out, on a grid or at stations.

*Values* are residuals from the mean where the data lie: shape (T, ny, nx) or (T, n). *Data* is
the same in the form that a filter takes: Fourier coefficients, shape (T, K), for the spectral
filter, and the values themselves for the low-rank filter.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from . import kalman, low_rank, smoother
from .basis import Basis
from .jit import LOG_2PI, Array, Indices, Mask, kernel
from .noise import normals
from .orders import filter_of, order_of
from .parallel import lazy
from .second_order import dynamics as second
from .second_order.kalman import smooth
from .spectrum import SPDE, TAU2
from .static import StaticModes

Static = Array | None  # a static field's variance in each mode


class Gradient(NamedTuple):
    """A log-likelihood, and its gradient in each of its arguments."""

    value: float
    data: Array
    level: float
    dynamics: Array
    tau2: float
    static: Static


@kernel
def _bounds(dynamics: Array, n_times: int) -> tuple[float, float]:
    """Return a bound under the field's least eigenvalue, and about a cell's greatest variance.

    A mode's precision in time is tridiagonal. By Gershgorin's theorem its eigenvalues are at most
    ``into + out_of``: the greatest ``(1 + |g|) / q`` plus the greatest ``|g| (1 + |g|) / q``.
    """
    least, total = np.inf, 0.0
    for m in range(dynamics.shape[2]):
        into = out_of = variance = 0.0
        for row in range(len(dynamics)):
            kept, q = dynamics[row, 0, m] ** 2 + dynamics[row, 1, m] ** 2, dynamics[row, 2, m]
            weight = (1 + math.sqrt(kept)) / q
            into, out_of = max(into, weight), max(out_of, math.sqrt(kept) * weight if q else 0.0)
            variance = max(variance, q / max(1 - kept, 1 / n_times))
        least, total = min(least, 1 / (into + out_of)), total + variance
    return least, total / dynamics.shape[2]


def _second_bounds(dynamics: Array, n_times: int) -> tuple[float, float]:
    """As `_bounds`. The least power is at the highest frequency, and of the shortest step."""
    least = min(second.power(dynamics, row, -1.0).min() for row in range(1, len(dynamics)))
    return float(least), float(dynamics[0, 2].mean())


def prior_draw(z: Array, dynamics: Array, rows: Indices) -> Array:
    """Turn standard normals, shape (T, K), into coefficients of the field."""
    if order_of(dynamics) == 2:
        return propagate(z, dynamics, rows)
    return smoother.ffbs(z, z, dynamics, rows, 0.0, np.zeros(len(rows), dtype=bool))[0]


def new_field(
    basis: Basis, dynamics: Array, rows: Indices, static: Static, rng: np.random.Generator
) -> Array:
    """Draw the coefficients of a moving field, plus those of any static one; shape (T, K)."""
    coefs = prior_draw(normals(rng, (len(rows), basis.size)), dynamics, rows)
    if static is not None:
        coefs += np.sqrt(static)[basis.mode_of] * rng.standard_normal(basis.size)
    return coefs


def propagate(z: Array, dynamics: Array, rows: Indices) -> Array:
    """Run the dynamics forward, with ``z``, shape (T, K), as each step's standardised forcing."""
    return filter_of(dynamics).from_innovations(z, dynamics, rows, 0.0, np.ones(len(rows), bool))


@dataclass(frozen=True, eq=False)
class SpectralLikelihood:
    """Every cell of the frames marked ``seen``, shape (T,)."""

    spde: SPDE
    seen: Mask

    def to_data(self, values: Array) -> Array:
        """Apply the orthogonal map from values to data."""
        return self.spde.basis.analyse(values)

    def to_values(self, data: Array) -> Array:
        """Undo `to_data`."""
        return self.spde.basis.synthesise(data)

    def gradient(
        self, data: Array, level: float, dynamics: Array, tau2: float, static: Static, in_data: bool
    ) -> Gradient:
        """Return the log-likelihood and its gradients. ``level`` is a constant mean.

        The gradient in the data may be empty unless ``in_data``.
        """
        root = math.sqrt(self.spde.basis.n_cells)
        d_static = None
        d_data = np.empty((len(data) if in_data else 0, data.shape[1]))
        levels = np.array([root * level])
        if static is None:
            value, d_level, d_dynamics, d_tau2 = filter_of(dynamics).loglik_gradient(
                data, levels, dynamics, self.spde.rows, tau2, self.seen, d_data
            )
        else:
            static_modes = StaticModes(
                static, self.spde.basis, dynamics, self.spde.rows, tau2, self.seen
            )
            value, d_level, d_dynamics, d_tau2, d_static = static_modes.gradient(
                data, levels, d_data
            )
        return Gradient(value, d_data, root * d_level[0], d_dynamics, d_tau2, d_static)

    def at(self, dynamics: Array, tau2: float, static: Static = None) -> SpectralGaussian:
        """Fix the parameters."""
        return SpectralGaussian(self, dynamics, tau2, static)


@dataclass(frozen=True, eq=False)
class SpectralGaussian:
    """The distribution of the values on a grid, with the fields integrated out."""

    likelihood: SpectralLikelihood
    dynamics: Array
    tau2: float
    static: Static = None

    @lazy
    def static_modes(self) -> StaticModes | None:
        """The static field, if there is one."""
        if self.static is None:
            return None
        spde = self.likelihood.spde
        seen = self.likelihood.seen
        return StaticModes(self.static, spde.basis, self.dynamics, spde.rows, self.tau2, seen)

    @property
    def _usual_row(self) -> int:
        return int(np.bincount(self.likelihood.spde.rows[1:], minlength=2)[1:].argmax()) + 1

    @property
    def usual_step(self) -> Array:
        """The ``g_re``, ``g_im`` and ``q`` of the step that most times have, shape (3, M)."""
        return self.dynamics[self._usual_row, :3]

    def power(self, cos: Array, sin: Array) -> Array:
        """Return the modes' spectra in time over such steps, at a frequency's cosine and sine.

        In the first order, at the frequency ``w``, that is ``q / |1 - g exp(-i w)|^2 + tau2``.
        """
        g_re, g_im, q = self.usual_step
        kept = g_re**2 + g_im**2
        along = g_re * cos + g_im * sin
        if order_of(self.dynamics) == 1:
            return q / np.maximum(1 + kept - 2 * along, 1e-12) + self.tau2
        along /= np.sqrt(kept) + 1e-300
        return second.power(self.dynamics, self._usual_row, along) + self.tau2

    @lazy
    def _bounds(self) -> tuple[float, float]:
        bounds = _bounds if order_of(self.dynamics) == 1 else _second_bounds
        return bounds(self.dynamics, len(self.likelihood.seen))

    @lazy
    def variance(self) -> float:
        """About the greatest variance of a cell."""
        static = 0.0 if self.static is None else self.static.mean()
        return self._bounds[1] + self.tau2 + static

    @lazy
    def floor(self) -> float:
        """A variance of white noise that the covariance is sure to contain.

        This is the nugget ``tau2``, and nearly all of a bound on the field's least eigenvalue.
        """
        return self.tau2 + 0.98 * self._bounds[0]

    def score(self, values: Array) -> Array:
        """Return minus the precision times ``values``."""
        data = self.likelihood.to_data(values)
        spde = self.likelihood.spde
        seen = self.likelihood.seen
        if self.static_modes:
            data -= self.static_modes.mean(data)
        filter_of(self.dynamics).loglik_gradient(
            data, np.zeros(1), self.dynamics, spde.rows, self.tau2, seen, data
        )
        return spde.basis.synthesise_in_place(data)

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw values."""
        spde = self.likelihood.spde
        z = normals(rng, (len(spde.rows), spde.basis.size))
        coefs = filter_of(self.dynamics).from_innovations(
            z, self.dynamics, spde.rows, self.tau2, self.likelihood.seen
        )
        if self.static_modes:
            coefs += self.static_modes.draw(None, rng)
        return spde.basis.synthesise_in_place(coefs)

    def fields(
        self, values: Array, z: Array, rng: np.random.Generator
    ) -> tuple[Array, Array | float]:
        """Draw the coefficients of the moving and the static field, given complete values.

        The first come from the normals ``z``: by FFBS, or in the second order as a prior draw that
        is corrected by smoothing, ``free + E[field | data - free - noise]`` (Matheron's rule).
        """
        data = self.likelihood.to_data(values)
        rows = self.likelihood.spde.rows
        static = self.static_modes.draw(data, rng) if self.static_modes else 0.0
        data -= static
        seen = self.likelihood.seen
        if order_of(self.dynamics) == 1:
            return smoother.ffbs(data, z, self.dynamics, rows, self.tau2, seen)[0], static
        free = propagate(z, self.dynamics, rows)
        data -= free
        data[seen] -= math.sqrt(self.tau2) * normals(rng, (int(seen.sum()), data.shape[1]))
        free += smooth(data, self.dynamics, rows, self.tau2, seen)
        return free, static

    def innovations(self, values: Array) -> tuple[Array, Array]:
        """Return standardised one-step errors, shape (T, K), and each time's log-likelihood."""
        data = self.likelihood.to_data(values)
        spde = self.likelihood.spde
        seen = self.likelihood.seen
        errors, variances = filter_of(self.dynamics).innovations(
            data, self.dynamics, spde.rows, self.tau2, seen
        )
        if self.static_modes:
            errors, variances = self.static_modes.innovations(errors, variances)
        variances = variances[:, spde.basis.mode_of]
        errors = errors / np.sqrt(variances)
        terms = -0.5 * (errors**2 + np.log(variances) + LOG_2PI).sum(axis=1)
        return np.where(seen[:, None], errors, np.nan), np.where(seen, terms, 0.0)


@dataclass(frozen=True, eq=False)
class LowRankLikelihood:
    """Stations under the low-rank filter. ``functions``, shape (n, K), is the basis at them."""

    spde: SPDE
    functions: Array
    network: low_rank.Network

    @classmethod
    def of(cls, spde: SPDE, functions: Array, seen: Mask) -> LowRankLikelihood:
        """Build the likelihood, factorising each pattern of reporting stations."""
        return cls(spde, functions, low_rank.make_network(functions, seen))

    def to_data(self, values: Array) -> Array:
        """Return the values, which the low-rank filter takes as they are."""
        return values

    to_values = to_data

    def gradient(
        self, data: Array, level: float, dynamics: Array, tau2: float, static: Static, in_data: bool
    ) -> Gradient:
        """As `SpectralLikelihood.gradient`. There is no static field."""
        assert static is None
        value, d_data, d_dynamics, d_tau2 = low_rank.loglik_gradient(
            data - level, dynamics, self.spde.rows, tau2, self.network
        )
        return Gradient(value, d_data, -d_data.sum(), d_dynamics, d_tau2, None)

    def at(self, dynamics: Array, tau2: float, static: Static = None) -> LowRankGaussian:
        """Fix the parameters."""
        assert static is None
        factors = low_rank.factorise(dynamics, self.spde.rows, tau2, self.network)
        return LowRankGaussian(self, dynamics, tau2, factors)


@dataclass(frozen=True, eq=False)
class LowRankGaussian:
    """The distribution of the values at stations. Its methods are those of `SpectralGaussian`."""

    likelihood: LowRankLikelihood
    dynamics: Array
    tau2: float
    factors: low_rank.Factors

    @property
    def floor(self) -> float:
        """A variance of white noise that the covariance is sure to contain."""
        return self.tau2

    def solve(self, values: Array) -> tuple[Array, Array, Array, Array, float]:
        """Return what `low_rank.solve` does."""
        rows = self.likelihood.spde.rows
        network = self.likelihood.network
        return low_rank.solve(values, self.dynamics, rows, self.tau2, network, self.factors)

    def score(self, values: Array) -> Array:
        """Return minus the precision times ``values``."""
        return -self.solve(values)[1]

    def _field_covariance(self, weights: Array) -> Array:
        """Multiply by the covariance of the field's coefficients with the values."""
        coefs = weights @ self.likelihood.functions
        return kalman.covariance_product(coefs, self.dynamics, self.likelihood.spde.rows, 0.0)

    def covariance(self, values: Array) -> Array:
        """Multiply by the covariance."""
        return self._field_covariance(values) @ self.likelihood.functions.T + self.tau2 * values

    def _observe(self, coefs: Array, variance: float, rng: np.random.Generator) -> Array:
        values = coefs @ self.likelihood.functions.T
        return values + math.sqrt(variance) * rng.standard_normal(values.shape)

    def draw(self, rng: np.random.Generator, less: float = 0.0) -> Array:
        """Draw values, with white noise of variance ``less``, at most `floor`, taken out."""
        spde = self.likelihood.spde
        z = rng.standard_normal((len(spde.rows), spde.basis.size))
        return self._observe(prior_draw(z, self.dynamics, spde.rows), self.tau2 - less, rng)

    def fields(
        self, values: Array, z: Array, rng: np.random.Generator
    ) -> tuple[Array, Array | float]:
        """Draw the field's coefficients given the values, by Matheron's rule.

        A prior draw ``coefs`` gains ``Cov(coefs, values) Cov(values)^-1 (values - simulated)``,
        where ``simulated`` is that draw at the stations, with noise.
        """
        coefs = prior_draw(z, self.dynamics, self.likelihood.spde.rows)
        weights = self.solve(values - self._observe(coefs, self.tau2, rng))[1]
        return coefs + self._field_covariance(weights), 0.0

    def standardised_errors(self, values: Array) -> Array:
        """Return one-step errors times the symmetric inverse root of their covariance."""
        network = self.likelihood.network
        functions = self.likelihood.functions
        which, inverses = self.factors[:2]
        means = self.solve(values)[2]
        white = np.empty(values.shape)
        for t, pattern in enumerate(network.pattern):
            if t == 0 or which[t] != which[t - 1]:
                _, sizes, axes = np.linalg.svd(inverses[which[t]])
                root = axes.T * sizes @ axes
            step = self.dynamics[self.likelihood.spde.rows[t]]
            ahead = low_rank.turn(step, 1.0, means[t - 1])
            error = network.reporting[pattern] * (values[t] - functions @ ahead)
            collapse = network.collapse[pattern]
            collapsed = collapse @ error
            noise = (error - collapsed @ collapse) / np.sqrt(self.tau2)
            white[t] = root @ collapsed @ collapse + noise
        return white


KalmanLikelihood = SpectralLikelihood | LowRankLikelihood
KalmanGaussian = SpectralGaussian | LowRankGaussian


def gaussian_at(likelihood: KalmanLikelihood, theta: Array) -> KalmanGaussian:
    """Return the distribution of the values, at parameters that start with the nine."""
    spde = likelihood.spde
    return likelihood.at(spde.dynamics(theta), theta[TAU2], spde.static(theta))
