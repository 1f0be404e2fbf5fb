"""Data augmentation: how much work goes into gaps, padding and censored values."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.gaps import impute
from .._core.gaps.taper import Taper
from .._core.jit import Array, Mask
from .._core.likelihood import KalmanGaussian, SpectralGaussian

# The tolerance of conjugate gradients where the result is approximate anyway: for a start, and for
# the Laplace method.
ROUGH = 1.0
# In over-relaxation steps: the cost of an update with three brief legs, and the most that such a
# leg has.
_SHORT_COST, _BRIEF = 50, 8


class Bounds(NamedTuple):
    """What is known of the residuals that are imputed."""

    upper: Array  # infinite in a missing cell, finite if censored, and minus infinity if known
    missing: Mask
    preconditioner: impute.Preconditioner | None = None  # for the missing cells
    censored: Mask | None = None


@dataclass(frozen=True)
class Schedule:
    """The work of one update of the imputed values, in over-relaxation steps.

    One update in ``every`` is thorough: an exact draw of the missing cells if ``solve``, and up to
    ``long`` steps. The others have up to ``short`` steps, if that is not 0. Any further ``legs`` of
    a sweep are brief. The exact sampler makes the long ones ``deep``.
    """

    solve: bool = False
    long: int = 0
    short: int = 0
    every: int = 1
    legs: int = 1
    deep: int = 0
    smooth: bool = False  # whether the result must have no jumps as the parameters change
    tolerance: float = impute.TOLERANCE

    def relaxations(self, thorough: bool, rng: np.random.Generator) -> int:
        """Return the number of over-relaxation steps in the first leg of an update."""
        most = self.long if thorough else self.short
        return most if self.smooth else int(rng.integers(most // 2, most + 1))

    def is_due(self, iteration: int) -> bool:
        """Say whether a chain's update of some number moves the imputed values at all."""
        return self.short > 0 or iteration % self.every == 0


def impute_on_basis(
    gaussian: KalmanGaussian,
    residuals: Array,
    bounds: Bounds,
    schedule: Schedule,
    thorough: bool,
    rng: np.random.Generator,
) -> Array:
    """As `Gaussian.impute`, under either Kalman filter."""
    if thorough and schedule.solve:
        assert isinstance(gaussian, SpectralGaussian)  # the other has no missing cells
        residuals, _ = impute.redraw(
            gaussian, residuals, bounds.missing, rng, bounds.preconditioner, schedule.tolerance
        )
        if bounds.censored is None:
            return residuals
    first = schedule.relaxations(thorough, rng)
    most = min(schedule.long if thorough else schedule.short, _BRIEF)
    brief = rng.integers(most // 3, most + 1, schedule.legs - 1)
    return impute.sweep(gaussian, residuals, bounds.upper, [first, *brief], rng)


def plan_on_basis(
    gaussian: KalmanGaussian, residuals: Array, bounds: Bounds, rng: np.random.Generator
) -> Schedule:
    """Choose the cheaper of exact draws and over-relaxation, by trying both.

    Costs are counted in over-relaxation steps and not in seconds, so that a seed gives the same
    draws on any machine.
    """
    upper, missing, preconditioner, censored = bounds
    solve, solve_cost = False, 0.0
    long, budget = 0, 60.0
    if isinstance(gaussian, SpectralGaussian):
        budget = max(_SHORT_COST, 1e7 / residuals.size)
        if missing.any():
            residuals, iterations = impute.redraw(gaussian, residuals, missing, rng, preconditioner)
            draw_cost = iterations * (preconditioner or Taper).cost
            # Over-relaxation forgets only about half of what an exact draw does.
            limit = math.ceil(draw_cost / 2)
            long = impute.relaxations_to_forget(gaussian, residuals, upper, missing, limit, rng)
            if long >= limit:
                solve_cost, long, solve = draw_cost, 0, True
            elif long > 4:  # the last third of the forgetting is worth less than a fresh start
                long = math.ceil(2 * long / 3)
    if censored is not None:
        needed = impute.relaxations_to_forget(gaussian, residuals, upper, censored, 400, rng)
        long = max(long, needed)

    if solve_cost + long <= budget:
        return Schedule(solve, long)
    if long == 0:
        return Schedule(solve, every=min(math.ceil(solve_cost / budget), 4))
    # A solve holds the censored cells still, so the largest dry areas need as much work again.
    deep = max(long, min(4 * long, round(1.5 * solve_cost)))
    # Half of the work goes to the small scales, which hold most of the information and move fast.
    every = math.ceil((solve_cost + deep) / _SHORT_COST)
    return Schedule(solve, long, min(long, _BRIEF), every, legs=3, deep=deep)
