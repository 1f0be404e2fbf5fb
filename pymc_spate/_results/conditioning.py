"""The `Conditioner` of a `Model`: it completes the residuals for one draw after another."""

from dataclasses import replace

import numpy as np

from .._core.jit import Array
from .._inference.latent import LatentUpdates
from .._inference.mcmc import Chains
from .._model.field_whitening import WhitenedField
from .._model.model import Model
from .._solvers import Gaussian, Given

_WARM_UP = 20  # updates of censored values that have no start
_SETTLING = 2  # updates of a whitened field after the parameters change


class GaussianConditioner:
    """Missing cells are drawn exactly.

    Censored ones follow a Markov chain, which starts at their latent values ``start``, or else
    warms up first.
    """

    def __init__(
        self, model: Model, thetas: Array, updates: LatentUpdates, start: Array | None
    ) -> None:
        self.model, self.thetas, self.censored = model, thetas, start
        schedule, solve = updates.imputation, bool(model.solver.missing.any())
        self.schedule = replace(schedule, solve=solve, long=max(schedule.long, 8))
        self._theta = np.empty(0)
        self._gaussian: Gaussian

    def __call__(self, draw: int, rng: np.random.Generator) -> Given:
        """As `Conditioner.__call__`."""
        model, theta, schedule = self.model, self.thetas[draw], self.schedule
        if not np.array_equal(theta, self._theta):
            self._theta, self._gaussian = theta, model.solver.factor(theta)
        elif model.solver.brief_relaxations:
            schedule = replace(schedule, long=model.solver.brief_relaxations)
        gaussian, residuals = self._gaussian, model.residuals(theta)
        if model.is_complete:
            return Given(gaussian, residuals)

        is_censored, is_cold = model.likelihood.censored, self.censored is None
        bounds = model.bounds(-residuals)
        if self.censored is not None:
            residuals[is_censored] += self.censored
        residuals = gaussian.impute(residuals, bounds, schedule, True, rng)
        if model.is_censored:
            for update in range(_WARM_UP if is_cold else model.solver.settling_updates):
                schedule = replace(self.schedule, solve=self.schedule.solve and update % 5 == 4)
                thorough = is_cold or not schedule.short
                residuals = gaussian.impute(residuals, bounds, schedule, thorough, rng)
            self.censored = residuals[is_censored] - bounds.upper[is_censored]
        return Given(gaussian, residuals)

    def unmoved(self, draw: int) -> Given:
        """As `Conditioner.unmoved`, where no cell is missing."""
        model, theta = self.model, self.thetas[draw]
        residuals, unit = model.residuals(theta), model.coordinates.unit
        if self.censored is not None:
            residuals[model.likelihood.censored] += self.censored * unit(theta) / unit(self._theta)
        return Given(model.solver.factor(theta), residuals)


class NonGaussianConditioner:
    """The chain is on the whitened field, which follows the parameters."""

    def __init__(
        self, model: Model, thetas: Array, updates: LatentUpdates, start: Array | None
    ) -> None:
        self.model, self.thetas, self.whitened = model, thetas, start
        self.updates = updates.imputing(solve=bool(model.solver.missing.any()))
        self._theta = np.empty(0)

    def _field(self, draw: int) -> WhitenedField:
        return self.model.field_whitening.at(self.model.coordinates.working(self.thetas[draw]))

    def _warmed_up(self, field: WhitenedField, rng: np.random.Generator) -> Array:
        whitened = rng.standard_normal(self.model.imputed.sum())
        for _ in range(3):
            trajectory = self.updates.field
            whitened = self.updates.of_missing(self.model, field, whitened, rng)
            length = trajectory.step * trajectory.steps
            trajectory, whitened = trajectory.tuned(field, whitened, length, 6, rng)
            self.updates = replace(self.updates, field=trajectory)
        return whitened

    def __call__(self, draw: int, rng: np.random.Generator) -> Given:
        """As `Conditioner.__call__`."""
        theta, field = self.thetas[draw], self._field(draw)
        whitened = self._warmed_up(field, rng) if self.whitened is None else self.whitened
        for _ in range(1 if np.array_equal(theta, self._theta) else _SETTLING):
            whitened = self.updates.of_whitened_field(self.model, field, whitened, rng)
        self._theta, self.whitened = theta, whitened
        return self.unmoved(draw)

    def unmoved(self, draw: int) -> Given:
        """As `Conditioner.unmoved`."""
        assert self.whitened is not None
        field = self._field(draw)
        return Given(field.prior, field.residuals(self.whitened))


def conditioner_starts(run: Chains) -> list[Array] | None:
    """Return each chain's last censored values, in their natural unit, or its whitened field."""
    model, coordinates = run.model, run.model.coordinates
    if not model.likelihood.is_gaussian:
        return [state.imputed for state in run.states]
    if not model.is_censored or not len(coordinates.free):
        return None
    is_censored = model.likelihood.censored[model.imputed]
    return [
        state.imputed[is_censored] * coordinates.unit(coordinates.values(state.z)[0])
        for state in run.states
    ]
