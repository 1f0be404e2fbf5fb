"""The log posterior of the parameters given completed data, and the updates of the unseen cells."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._core import bands, impute
from .._core.jit import Array, exp_expm1, kernel, summing_kernel
from .._core.likelihood import Gaussian, GridGaussian
from .priors import BETA, INTERCEPT, LAM, TAU2
from .problem import Problem


@kernel
def _power(others: Array, log_ratio: Array, lam: float, out: Array) -> None:
    """Write `tobit_values` where the ratio is positive, and ``others`` elsewhere."""
    for i in range(len(out)):
        value = lam * exp_expm1(log_ratio[i] / lam)[0]
        out[i] = value if log_ratio[i] > -np.inf else others[i]


@summing_kernel
def _power_slope(values: Array, log_ratio: Array, lam: float, d_values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        slope = values[i] * (lam - log_ratio[i]) if log_ratio[i] > -np.inf else 0.0
        total += slope * d_values[i]
    return total / lam**2


@kernel
def _add_product(d_z: Array, slopes: Array, d_theta: Array) -> float:
    """Add a gradient in the working parameters to that in the coordinates; return its sum."""
    for i in range(len(d_z)):
        for slot in range(len(d_theta)):
            d_z[i] += slopes[1, i, slot] * d_theta[slot]
    return d_theta.sum()


class Conditional:
    """The density of the coordinates, with the unseen cells held where they are.

    Under the Tobit family, a positive imputed cell is held on the data's scale, so that it follows
    its seen neighbours when ``lam`` changes.

    Parameters
    ----------
    values : ndarray or None
        The completed working values at the power ``lam``; None if nothing is unseen.
    with_prior : bool
        False gives the likelihood alone.
    """

    def __init__(
        self, problem: Problem, values: Array | None, lam: float, with_prior: bool = True
    ) -> None:
        self.problem, self.with_prior = problem, with_prior
        self.free_lam = problem.priors.each[LAM].family != "fixed"
        self.values = problem.values(lam) if values is None and self.free_lam else values
        if self.values is None:
            self.data = problem.fixed_data
        elif self.free_lam:
            wet = problem.missing & (self.values > 0)
            imputed = lam * np.log(self.values[wet] / lam)
            self.log_ratio = problem.log_ratio.copy()
            self.log_ratio[wet], self.imputed_sum = imputed, imputed.sum()
        else:
            self.data = problem.layer.to_data(self.values)

    def values_at(self, lam: float) -> Array:
        """Return the completed values at another power."""
        assert self.values is not None
        if not self.free_lam:
            return self.values
        values = np.empty(self.values.shape)
        _power(self.values.ravel(), self.log_ratio.ravel(), lam, values.ravel())
        return values

    def __call__(self, z: Array) -> tuple[float, Array]:
        """Return the log density and its gradient; minus infinity where there is none."""
        problem = self.problem
        both, slopes, logp, d_logp = problem.coordinates.evaluate(z)
        theta = both[1]
        if not self.with_prior:
            logp, d_logp = 0.0, np.zeros(len(z))
        if not math.isfinite(logp):
            return -math.inf, np.zeros(len(z))
        layer, lam, has_covariates = problem.layer, theta[LAM], len(theta) > BETA
        values = self.values_at(lam) if self.free_lam else None
        data = self.data if values is None else layer.to_data(values)
        if has_covariates:
            data = data - (theta[BETA:] @ problem.design_data).reshape(data.shape)
        stages = layer.spde.stages(theta)
        loglik, d_data, d_level, d_dynamics, d_tau2 = layer.gradient(
            data, theta[INTERCEPT], stages[0], theta[TAU2], has_covariates or self.free_lam
        )
        d_theta = layer.spde.pull_back(theta, stages, d_dynamics)
        d_theta[TAU2], d_theta[INTERCEPT] = d_tau2, d_level
        if has_covariates:
            d_theta[BETA:] = -(problem.design_data @ d_data.ravel())
        if values is not None:
            # The seen cells' share of the Jacobian is constant, by the choice of the unit.
            loglik += self.imputed_sum / lam
            d_values = layer.to_values(d_data).ravel()
            d_theta[LAM] = _power_slope(values.ravel(), self.log_ratio.ravel(), lam, d_values)
            d_theta[LAM] -= self.imputed_sum / lam**2
        if not math.isfinite(loglik + _add_product(d_logp, slopes, d_theta)):
            return -math.inf, np.zeros(len(z))
        return logp + loglik, d_logp


@dataclass(frozen=True)
class Schedule:
    """How much work goes into the unseen cells.

    One draw in ``every`` has a thorough update: an exact draw of the missing cells if ``solve``,
    and up to ``long`` reflections. The others have up to ``short`` reflections, if that is not 0.
    """

    solve: bool = False
    long: int = 0
    short: int = 0
    every: int = 1

    def update(
        self,
        problem: Problem,
        gaussian: Gaussian,
        residuals: Array,
        upper: Array,
        thorough: bool,
        rng: np.random.Generator,
    ) -> Array:
        """Move the unseen residuals from the mean."""
        if thorough and self.solve:
            assert isinstance(gaussian, GridGaussian)
            residuals = impute.redraw(gaussian, residuals, problem.missing, rng, problem.bands)[0]
            if not problem.censored.any():
                return residuals
        most = self.long if thorough else self.short
        count = int(rng.integers(most // 2, most + 1))
        return impute.sweep(gaussian, residuals, upper, count, rng)


def around_mean(problem: Problem, theta: Array) -> tuple[Gaussian, Array | float]:
    """Return the distribution of the residuals at working parameters, and the mean."""
    gaussian = problem.layer.at(problem.layer.spde.dynamics(theta), theta[TAU2])
    if len(theta) == BETA:
        return gaussian, theta[INTERCEPT]
    return gaussian, theta[INTERCEPT] + np.tensordot(theta[BETA:], problem.design, 1)


def update_unseen(
    problem: Problem,
    schedule: Schedule,
    theta: Array,
    values: Array,
    thorough: bool,
    rng: np.random.Generator,
) -> Array:
    """Return the completed values after one update of the unseen ones."""
    gaussian, mean = around_mean(problem, theta)
    upper = problem.upper - mean if problem.dataset.is_tobit else problem.upper
    moved = schedule.update(problem, gaussian, values - mean, upper, thorough, rng)
    return np.where(problem.unseen, moved + mean, values)


def make_schedule(
    problem: Problem, gaussian: Gaussian, residuals: Array, upper: Array, rng: np.random.Generator
) -> Schedule:
    """Choose the cheaper way to forget the unseen cells, by trying both.

    Costs are counted in reflections and not in seconds, so that a seed gives the same draws on
    any machine.
    """
    cost, long, solve = 0.0, 0, False
    if isinstance(gaussian, GridGaussian) and problem.missing.any():
        missing, each = problem.missing, 2.0
        residuals, iterations = impute.redraw(gaussian, residuals, missing, rng, problem.bands)
        if problem.bands is not None:
            each = bands.iteration_cost(problem.bands.where.shape[1], missing.shape)
        # Reflections forget only about half of what an exact draw does.
        limit = math.ceil(iterations * each / 2)
        long = impute.reflections_to_forget(gaussian, residuals, upper, missing, limit, rng)
        if long >= limit:
            cost, long, solve = iterations * each, 0, True
        elif long > 4:  # the last third of the forgetting is worth less than a fresh start
            long = math.ceil(2 * long / 3)
    if problem.censored.any():
        dry = impute.reflections_to_forget(gaussian, residuals, upper, problem.censored, 400, rng)
        long = max(long, dry)
    budget = max(16, 3e7 / residuals.size) if isinstance(gaussian, GridGaussian) else 60
    if cost + long <= budget:
        return Schedule(solve, long)
    if long == 0:
        return Schedule(solve, every=min(math.ceil(cost / budget), 6))
    # Most of the work goes to the small scales, which hold most of the information and move fast.
    return Schedule(solve, long, min(long, int(budget / 2)), math.ceil(4 * (cost + long) / budget))
