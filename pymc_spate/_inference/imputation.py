"""Updates of the unseen cells: gaps, padding and censored values."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.gaps import impute
from .._core.gaps.taper import Taper
from .._core.jit import Array, Mask
from .._core.likelihood import KalmanGaussian, SpectralGaussian
from .._core.vecchia import censored as at_points
from .._core.vecchia.likelihood import VecchiaGaussian
from .._model.model import Model
from .._model.whitening import Centred
from .whitened import refresh

_SWEEPS_AT_POINTS = 32  # which cost about as much as a gradient
# The solver's tolerance where the result is approximate anyway: for a start, and for Laplace.
ROUGH = 1.0
# In reflections: the cost of an update with three brief legs, and the most that such a leg has.
_SHORT_COST, _BRIEF = 50, 8


class Unseen(NamedTuple):
    """The cells to impute, and the solver's preconditioner for the missing ones."""

    missing: Mask
    preconditioner: impute.Preconditioner | None
    censored: Mask | None = None

    @classmethod
    def of(cls, model: Model) -> "Unseen":
        """Return those of a model."""
        censored = model.family.censored if model.is_censored else None
        return cls(model.solver.missing, model.preconditioner, censored)


@dataclass(frozen=True)
class Schedule:
    """How much work goes into the unseen cells.

    One draw in ``every`` has a thorough update: an exact draw of the missing cells if ``solve``,
    and up to ``long`` reflections. The others have up to ``short`` reflections, if that is not 0.
    Any further ``legs`` of a sweep are brief. The exact sampler makes the long ones ``deep``.
    On the plane, a ``smooth`` update has no jumps as the parameters change.

    Under a linked family, every update ends with a trajectory: up to ``steps`` of size ``step``.
    """

    solve: bool = False
    long: int = 0
    short: int = 0
    every: int = 1
    legs: int = 1
    deep: int = 0
    smooth: bool = False
    tolerance: float = impute.TOLERANCE
    step: float = 0.0
    steps: int = 0

    def move(
        self,
        unseen: Unseen,
        gaussian: KalmanGaussian | VecchiaGaussian,
        residuals: Array,
        upper: Array,
        thorough: bool,
        rng: np.random.Generator,
    ) -> Array:
        """Move the unseen residuals from the mean."""
        if thorough and self.solve:
            assert isinstance(gaussian, SpectralGaussian)
            missing, preconditioner, censored = unseen
            residuals = impute.redraw(
                gaussian, residuals, missing, rng, preconditioner, self.tolerance
            )[0]
            if censored is None:
                return residuals
        most = self.long if thorough else self.short
        count = most if self.smooth else int(rng.integers(most // 2, most + 1))
        if isinstance(gaussian, VecchiaGaussian):
            return at_points.sweep(gaussian, residuals, upper, count, self.smooth, rng)
        brief = rng.integers(min(most, _BRIEF) // 3, min(most, _BRIEF) + 1, self.legs - 1)
        return impute.sweep(gaussian, residuals, upper, [count, *brief], rng)

    def fill(self, centred: Centred, normals: Array, rng: np.random.Generator) -> Array:
        """Move a linked family's normals by moving any missing cells, as trajectories barely do."""
        model = centred.centring.model
        if not model.solver.missing.any():
            return normals
        given = Unseen.of(model), centred.informed.gaussian, centred.residuals(normals), model.upper
        return centred.normals(self.move(*given, True, rng))

    def renew(self, centred: Centred, normals: Array, rng: np.random.Generator) -> Array:
        """Move all of a linked family's normals."""
        normals = self.fill(centred, normals, rng)
        return refresh(centred, normals, self.step, self.steps, rng)[0]

    def update(
        self, model: Model, theta: Array, latent: Array, thorough: bool, rng: np.random.Generator
    ) -> Array:
        """Return the working latent values after one update of the unseen ones."""
        if model.spec.is_linked:
            latent = latent.copy()
            latent[model.unseen] = self.renew(model.centring.at(theta), latent[model.unseen], rng)
            return latent
        gaussian, mean, upper = model.around_mean(theta)
        moved = self.move(Unseen.of(model), gaussian, latent - mean, upper, thorough, rng)
        return np.where(model.unseen, moved + mean, latent)


def make_schedule(model: Model, theta: Array, latent: Array, rng: np.random.Generator) -> Schedule:
    """Return the schedule that suits a model's working values, completed at ``theta``."""
    gaussian, mean, upper = model.around_mean(theta)
    if isinstance(gaussian, VecchiaGaussian):
        return Schedule(long=_SWEEPS_AT_POINTS)
    return plan(Unseen.of(model), gaussian, latent - mean, upper, rng)


def plan(
    unseen: Unseen,
    gaussian: KalmanGaussian,
    residuals: Array,
    upper: Array,
    rng: np.random.Generator,
) -> Schedule:
    """Choose the cheaper way to forget the unseen cells, by trying both.

    Costs are counted in reflections and not in seconds, so that a seed gives the same draws on
    any machine.
    """
    missing, preconditioner, censored = unseen
    cost, long, solve = 0.0, 0, False
    if isinstance(gaussian, SpectralGaussian) and missing.any():
        residuals, iterations = impute.redraw(gaussian, residuals, missing, rng, preconditioner)
        each = (preconditioner or Taper).cost
        # Reflections forget only about half of what an exact draw does.
        limit = math.ceil(iterations * each / 2)
        long = impute.relaxations_to_forget(gaussian, residuals, upper, missing, limit, rng)
        if long >= limit:
            cost, long, solve = iterations * each, 0, True
        elif long > 4:  # the last third of the forgetting is worth less than a fresh start
            long = math.ceil(2 * long / 3)
    if censored is not None:
        needed = impute.relaxations_to_forget(gaussian, residuals, upper, censored, 400, rng)
        long = max(long, needed)
    budget = (
        max(_SHORT_COST, 1e7 / residuals.size) if isinstance(gaussian, SpectralGaussian) else 60
    )
    if cost + long <= budget:
        return Schedule(solve, long)
    if long == 0:
        return Schedule(solve, every=min(math.ceil(cost / budget), 4))
    # A solve holds the censored cells still, so the largest dry areas need as much work again.
    deep = max(long, min(4 * long, round(1.5 * cost)))
    # Half of the work goes to the small scales, which hold most of the information and move fast.
    every = math.ceil((cost + deep) / _SHORT_COST)
    return Schedule(solve, long, min(long, _BRIEF), every, legs=3, deep=deep)
