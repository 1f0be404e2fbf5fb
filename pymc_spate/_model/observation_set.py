"""An observation set: some data, its likelihood, and the design of its linear predictor."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import xarray as xr

from .._core.jit import Array
from .._core.parallel import Portable
from .._data import covariates, screening, units
from .._data.formulas import Variables
from .._data.observations import Observations
from .likelihoods import FAMILIES, Likelihood, NonGaussian, Tempered
from .parameters import Values
from .predictors import Predictors
from .terms import Design, FixedEffects, LinearTerm, linear_terms


@dataclass(frozen=True, eq=False)
class ObservationSet(Portable):
    """Values that are independent given their linear predictor, under one likelihood."""

    data: Observations
    family: str  # a key of `FAMILIES`
    predictors: Predictors
    threshold: float | None = None
    link_centre: float | None = None  # for one unit of effort, if the link is `Tempered`
    name: str = ""  # what the set is called, if the model has several
    prefix: str = ""  # of its parameters' names, if so

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood, at the data."""
        kind, trials = FAMILIES[self.family], None
        if kind.has_trials and self.predictors.trials:
            trials = np.array(self.variables[self.predictors.trials], float)
        likelihood = kind(self.data.values, self.threshold or 0.0, trials)
        if self.link_centre is None:
            return likelihood
        assert isinstance(likelihood, NonGaussian)
        return Tempered(likelihood.y, inner=likelihood, centre=self.link_centre + self.offsets)

    @cached_property
    def variables(self) -> Variables:
        """Each of the covariates as it was given, at the data's values on the map."""
        return covariates.at_data(self.predictors.covariates, self.data, self.data.times)

    @property
    def offsets(self) -> Array | float:
        """The offset of each value that is seen."""
        if self.predictors.offset is None:
            return 0.0
        return np.array(self.variables[self.predictors.offset], float)[self.data.seen]

    @cached_property
    def fixed_effects(self) -> FixedEffects:
        """The term of the intercept and the columns."""
        return FixedEffects(self.predictors)

    @cached_property
    def linear_terms(self) -> tuple[LinearTerm, ...]:
        """The other terms of the mean: any offset, and the random effects."""
        return tuple(linear_terms(self.predictors))

    @cached_property
    def columns_on_map(self) -> Array:
        """The fixed effects' columns at the data on the map, shape (p, *data's shape)."""
        data = self.data.on_map
        return self.predictors.design(
            self.variables, data.times, data.seen, data.seen, data.name_first
        )

    @cached_property
    def columns(self) -> Array:
        """The same, in the data's Lagrangian frame if it has one."""
        data, columns = self.data, self.columns_on_map
        if data.lagrangian is None:
            return columns
        moved = [data.lagrangian.inward(column, data.times) for column in columns]
        return np.reshape(moved, (len(columns), *data.seen.shape))

    @cached_property
    def averages(self) -> Array:
        """What is subtracted from each column: its mean, if there is an intercept."""
        if not self.predictors.intercept:
            return np.zeros(len(self.columns))
        return self.columns[:, self.data.seen].mean(axis=1)

    @cached_property
    def designs(self) -> tuple[Design, ...]:
        """The design of each of the `linear_terms`, at the data."""
        data, shape = self.data, self.data.seen.shape
        return tuple(
            term.at_data(term.design(self.predictors, self.variables, data.times, shape), data)
            for term in self.linear_terms
        )

    def residuals(self, p: Values) -> Array:
        """Return the latent values that the data gives, less their mean, at natural parameters."""
        mean = self.fixed_effects.mean(p, self.columns)
        for term, design in zip(self.linear_terms, self.designs, strict=True):
            mean = mean + design.dot(p[term.name])
        return self.likelihood.to_latent(self.likelihood.y, p) - mean

    def reading(self, data: Observations) -> "ObservationSet":
        """Return the set of some data, with the values that its family takes that to have."""
        return replace(self, data=as_family(data, self.family, self.threshold))

    def is_coordinate(self, name: str) -> bool:
        """Say whether a covariate is the data's coordinate of that name, and not a namesake."""
        data = self.data
        if name not in data.source.coords or data.source[name].dtype.kind not in "iufbOUST":
            return False
        coordinate = covariates.collect(name, data, text=True)
        values = covariates.at_data(coordinate, data, data.times)[name]
        return xr.DataArray(values).equals(xr.DataArray(self.variables[name]))

    @cached_property
    def _unit_words(self) -> dict[str, str]:
        step = self.data.clock.describe()
        value = self.likelihood.unit_of_latent(self.data.value_unit)
        return {
            "$length": self.data.length_unit,
            "$value": value,
            "$variance": units.squared(value),
            "$step": step,
            "$steps": units.counted(step),
            "sqrt($step)": f"sqrt({step})",
            "1": "",
        }

    def unit(self, template: str) -> str:
        """Spell out a `Parameter.unit` in the data's units."""
        if "$data" in template:
            unit = self.data.value_unit
            return template.replace("$data", units.grouped(unit)) if unit else ""
        above, _, below = template.partition("/")
        return units.per(self._unit_words.get(above, above), self._unit_words.get(below, below))

    def check(self, to_fit: bool) -> None:
        """Refuse values and covariates that the likelihood cannot produce, or be fitted to."""
        if not self.data.seen.any():
            raise ValueError("data is all NaN. Check your selection and mask.")
        self.predictors.check(self.variables, self.data)
        for where, what, advice in self.likelihood.impossible():
            if where.any():
                raise ValueError(
                    f"data has {what} {self.data.name_first(where)}, which "
                    f"family={self.family!r} cannot produce. {advice}"
                )
        self.likelihood.check(to_fit)
        _ = self.columns, self.designs  # which refuse new levels


def as_family(data: Observations, family: str, threshold: float | None) -> Observations:
    """Return data with the values that a family takes it to have."""
    if threshold is not None:  # after which a fill code would pass as censored
        screening.check_codes(data.ordered, "data")
    return data.with_values(partial(FAMILIES[family].read, threshold=threshold))
