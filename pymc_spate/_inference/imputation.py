"""Updates of the unseen cells: gaps, padding and censored values."""

import math
from dataclasses import dataclass

import numpy as np

from .._core import bands, impute
from .._core.jit import Array
from .._core.likelihood import Gaussian, GridGaussian
from .._model.model import Model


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

    def move(
        self,
        model: Model,
        gaussian: Gaussian,
        residuals: Array,
        upper: Array,
        thorough: bool,
        rng: np.random.Generator,
    ) -> Array:
        """Move the unseen residuals from the mean."""
        if thorough and self.solve:
            assert isinstance(gaussian, GridGaussian)
            missing = model.support.missing
            residuals = impute.redraw(gaussian, residuals, missing, rng, model.bands)[0]
            if not model.is_censored:
                return residuals
        most = self.long if thorough else self.short
        count = int(rng.integers(most // 2, most + 1))
        return impute.sweep(gaussian, residuals, upper, count, rng)

    def update(
        self, model: Model, theta: Array, latent: Array, thorough: bool, rng: np.random.Generator
    ) -> Array:
        """Return the working latent values after one update of the unseen ones."""
        gaussian, mean, upper = model.around_mean(theta)
        moved = self.move(model, gaussian, latent - mean, upper, thorough, rng)
        return np.where(model.unseen, moved + mean, latent)


def make_schedule(model: Model, theta: Array, latent: Array, rng: np.random.Generator) -> Schedule:
    """Choose the cheaper way to forget the unseen cells, by trying both.

    Costs are counted in reflections and not in seconds, so that a seed gives the same draws on
    any machine.
    """
    (gaussian, mean, upper), missing = model.around_mean(theta), model.support.missing
    residuals, cost, long, solve = latent - mean, 0.0, 0, False
    if isinstance(gaussian, GridGaussian) and missing.any():
        residuals, iterations = impute.redraw(gaussian, residuals, missing, rng, model.bands)
        each = 2.0
        if model.bands is not None:
            each = bands.iteration_cost(model.bands.where.shape[1], missing.shape)
        # Reflections forget only about half of what an exact draw does.
        limit = math.ceil(iterations * each / 2)
        long = impute.reflections_to_forget(gaussian, residuals, upper, missing, limit, rng)
        if long >= limit:
            cost, long, solve = iterations * each, 0, True
        elif long > 4:  # the last third of the forgetting is worth less than a fresh start
            long = math.ceil(2 * long / 3)
    if model.is_censored:
        censored = model.family.censored
        needed = impute.reflections_to_forget(gaussian, residuals, upper, censored, 400, rng)
        long = max(long, needed)
    budget = max(16, 3e7 / residuals.size) if isinstance(gaussian, GridGaussian) else 60
    if cost + long <= budget:
        return Schedule(solve, long)
    if long == 0:
        return Schedule(solve, every=min(math.ceil(cost / budget), 6))
    # Most of the work goes to the small scales, which hold most of the information and move fast.
    return Schedule(solve, long, min(long, int(budget / 2)), math.ceil(4 * (cost + long) / budget))
