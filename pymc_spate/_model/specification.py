"""The one description of a model: an observation set, its terms and their priors.

Observation sets that share no term are independent, so each has a specification of its own.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._core.jit import Array
from .._core.parallel import Portable
from .._core.spectrum import TAU2
from .._core.velocity.estimate import estimate
from .._data.observations import Observations
from .._solvers import Field
from .likelihoods import Likelihood, TransformedGaussian
from .observation_set import ObservationSet
from .parameters import Parameter, Scales, Values, scaled
from .priors import PriorChoice
from .scales import LeastSquares, least_squares, scales_of
from .terms import RandomEffects, Term, field_terms


@dataclass(frozen=True, eq=False)
class Specification(Portable):
    """What the arguments of `fit` say of the model, checked before any work.

    A vector ``theta`` holds the `parameters`, and then any random `effects`.
    """

    observed: ObservationSet
    field: Field
    priors: PriorChoice = PriorChoice()  # noqa: RUF009  (it is never changed)
    fixed: dict[str, Array] = dataclasses.field(default_factory=dict)  # and those they imply
    may_add: tuple[str, ...] = ()  # "static", "nu" or "neighbours", if the data calls for more
    slow_drift: float | None = None  # the drift's prior sd, if the data has shown no drift

    @property
    def observations(self) -> Observations:
        """The data."""
        return self.observed.data

    @property
    def likelihood(self) -> Likelihood:
        """The likelihood, at the data."""
        return self.observed.likelihood

    def on(self, data: Observations) -> "Specification":
        """Return the same model of other data."""
        return replace(self, observed=replace(self.observed, data=data))

    def with_field(self, **changes: Any) -> "Specification":
        """Return the model with some attributes of its `Field` changed."""
        return replace(self, field=replace(self.field, **changes))

    def in_lagrangian_frame(self) -> "Specification":
        """Move the data along a drift that varies, which is estimated first if need be."""
        data, velocity_field = self.observations, self.field.velocity_field
        if self.field.drift == "constant" or data.lagrangian is not None:
            return self
        velocity_field = velocity_field or estimate(self.least_squares().residuals, data.steps)
        frame = data.frame_of(velocity_field)
        assert isinstance(self.likelihood, TransformedGaussian)
        values = self.likelihood.resampled(frame.inward, self.likelihood_start)
        return self.on(data.in_frame(frame, values)).with_field(velocity_field=velocity_field)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The terms of the linear predictor."""
        moving, static = field_terms(self.field, self.observations)
        return moving, self.observed.fixed_effects, *static, *self.observed.linear_terms

    @cached_property
    def random_effects(self) -> tuple[RandomEffects, ...]:
        """Those that have latent coefficients."""
        return tuple(term for term in self.terms if isinstance(term, RandomEffects))

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """Every parameter. The first nine are those that the kernels take."""
        moving, *others = (term.parameters for term in self.terms)
        likelihood = self.likelihood.nugget, *self.likelihood.parameters
        return sum(others, (*moving[:TAU2], *likelihood, *moving[TAU2:]))

    @cached_property
    def effects(self) -> tuple[Parameter, ...]:
        """Every random effect."""
        return sum((term.effects for term in self.terms), ())

    @cached_property
    def entries(self) -> tuple[Parameter, ...]:
        """What each entry of ``theta`` is."""
        return self.parameters + self.effects

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The name of each entry of ``theta``."""
        return tuple(map(str, self.entries))

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for slot, entry in enumerate(self.entries):
            positions.setdefault(entry.name, []).append(slot)
        return positions

    def slots_of(self, *names: str) -> list[int]:
        """Return every position of some names in ``theta``."""
        return [slot for name in names for slot in self._positions.get(name, ())]

    def entries_of(self, name: str) -> list[Parameter]:
        """Return the parameter of a name, or the entries of its vector."""
        return [self.entries[slot] for slot in self.slots_of(name)]

    @cached_property
    def slots(self) -> dict[str, Any]:
        """Where each name is in ``theta``: a position, or a slice for a vector."""
        return {
            name: slice(slots[0], slots[-1] + 1) if self.entries[slots[0]].dim else slots[0]
            for name, slots in self._positions.items()
        }

    @property
    def coords(self) -> dict[str, list[str | None]]:
        """The labels along the axis of each vector."""
        coords: dict[str, list[str | None]] = {}
        for entry in self.entries:
            if entry.dim:
                coords.setdefault(entry.dim, []).append(entry.label)
        return coords

    def named(self, theta: Array) -> Values:
        """Return the entries of ``theta`` by name. Any further axes follow its first."""
        return {name: theta[slot] for name, slot in self.slots.items()}

    def smoothness(self, theta: Array) -> float:
        """Return ``nu``, whether it is among some parameters or not."""
        return float(self.named(theta).get("nu", self.field.nu))

    @cached_property
    def likelihood_start(self) -> dict[str, float]:
        """The values to start from of the likelihood's parameters, if no data sets them."""
        return {
            parameter.name: self.fixed.get(parameter.name, [parameter.start])[0]  # type: ignore[misc]
            for parameter in self.likelihood.parameters
            if not callable(parameter.start)
        }

    @property
    def guess(self) -> Array:
        """The working values of ``theta`` that the search begins at."""
        starts = (self.likelihood_start.get(entry.name, entry.start) for entry in self.entries)
        return np.array([scaled(start, self.scales) for start in starts])

    def least_squares(self) -> LeastSquares:
        """Regress the working values on the fixed effects."""
        return least_squares(self.observed, self.likelihood_start)

    @cached_property
    def scales(self) -> Scales:
        """The sizes that the automatic priors and the start values follow."""
        return replace(scales_of(self.observed, self.likelihood_start), slow_drift=self.slow_drift)

    @property
    def has_free_drift(self) -> bool:
        """Whether either component of the drift is to be estimated."""
        return not self.fixed.keys() >= {"mu_x", "mu_y"}

    def extras(self) -> Iterator[str]:
        """Yield what is estimated on a grid beyond the usual model."""
        if self.observations.on_grid and self.field.nu == "free":
            yield "the smoothness nu"
        if self.observations.on_grid and self.field.static:
            yield "a static field"
        if self.field.drift == "varying":
            yield "a drift that varies over the map"
