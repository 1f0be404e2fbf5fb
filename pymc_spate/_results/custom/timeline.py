"""Carry a field's dynamics from the data's times to those and the wanted ones together."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._core.jit import Array, Indices
from ..._core.likelihood import KalmanGaussian, KalmanLikelihood, SpectralLikelihood
from ..._core.spectrum import step_rows
from ..._pymc.layout import Inputs
from ..._pymc.replay import Index, dynamics_of
from ..._solvers import KalmanLocations
from .field import OwnField


@dataclass(frozen=True, eq=False)
class Timeline:
    """The field, and where it is wanted."""

    field: OwnField
    sites: KalmanLocations

    @cached_property
    def _within(self) -> Indices:
        """The data's step that holds each step: -1 before them all, and T - 1 after."""
        steps, at_data, _ = self.sites.merged
        return np.searchsorted(at_data, np.arange(len(steps) - 1), side="right") - 1

    @cached_property
    def ahead(self) -> Indices:
        """The steps that come after the data's last time."""
        return np.flatnonzero(self._within == len(self.field.layout.rows) - 1)

    @cached_property
    def _likelihoods(self) -> dict[Index, KalmanLikelihood]:
        """Each replicate's likelihood on all the times. Its steps are set for each draw."""
        (steps, at_data, _), longer = self.sites.merged, dict(self.field.likelihoods)
        for index, own in self.field.likelihoods.items():
            if isinstance(own, SpectralLikelihood):
                longer[index] = replace(own, seen=np.isin(np.arange(len(steps)), at_data))
            else:
                seen = np.zeros((len(steps), len(own.functions)), dtype=bool)
                seen[at_data] = own.network.reporting[own.network.pattern]
                longer[index] = own.of(own.spde, own.functions, seen)
        return longer

    def draw(
        self,
        index: Index,
        inputs: Inputs,
        residuals: Array,
        drift: Array | None,
        rng: np.random.Generator,
    ) -> Array:
        """Draw one replicate's field at the sites, given the drift (x, y) of the steps `ahead`."""
        field, (steps, at_data, _) = self.field, self.sites.merged
        values = field.completed(index, inputs, residuals, rng)
        if len(steps) == len(at_data):
            gaussian = field.gaussian(index, inputs)
        else:
            gaussian, seen = self._gaussian(self._likelihoods[index], inputs, drift), values
            values = np.zeros((len(steps), *seen.shape[1:]))
            values[at_data] = seen
        z = rng.standard_normal((len(steps), field.layout.basis.size))
        return self.sites.evaluate(np.add(*gaussian.fields(values, z, rng)), rng)

    def _gaussian(
        self, likelihood: KalmanLikelihood, inputs: Inputs, drift: Array | None
    ) -> KalmanGaussian:
        layout, paces = self.field.layout, self.field.paces(inputs)
        within, last = self._within, len(layout.rows) - 1
        if np.ptp(paces) > 1e-6 * paces.max() and ((within < 0) | (within == last)).any():
            raise ValueError(
                "dt is uneven and the labels do not say how, so times must lie within the data's. "
                "To go beyond, use ps.forecast_field with dt=."
            )
        lengths = self.field.between(self.sites.merged[0]) * paces[within.clip(0, len(paces) - 1)]
        rotation, is_steady = inputs.rotation, (inputs.rotation == inputs.rotation[0]).all()
        if is_steady and drift is None:
            rotation, (dt, rows) = rotation[:1], step_rows(lengths.round(12), inputs.dt[0])
        else:
            if not is_steady and ((within < 0).any() or (drift is None and len(self.ahead))):
                raise ValueError(
                    "The model's drift varies in time. Pass mu_x= and mu_y= for the times after "
                    "the data's last, and ask for none before its first."
                )
            # The first step leads into no time. It only sets the variance at the start.
            dt, rows = np.append(inputs.dt[0], lengths), np.append(0, np.arange(len(lengths)) + 2)
            rotation = rotation[np.append(0, within.clip(0, len(rotation) - 1))]
            if drift is not None:
                rotation[self.ahead + 1] = drift.T @ layout.basis.waves[:2]
        likelihood = replace(likelihood, spde=replace(likelihood.spde, rows=rows))
        dynamics = dynamics_of(layout, inputs._replace(rotation=rotation, dt=dt))
        return likelihood.at(dynamics, float(inputs.tau2), layout.static(inputs))
