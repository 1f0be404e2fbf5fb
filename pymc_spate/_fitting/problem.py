"""The default model on one data set and one domain, as arrays."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from .._core import impute, memory
from .._core.bands import Bands, choose
from .._core.basis import Basis
from .._core.jit import Array, Mask
from .._core.likelihood import GridGaussian, GridLikelihood, Likelihood, StationLikelihood
from .._core.spectrum import SPDE, step_rows
from .._data import covariates as covariate_tools
from .._data.covariates import Covariates
from .._data.domain import Domain, basis_of, embed, locate
from .._data.observations import Observations
from .coordinates import Coordinates
from .priors import TAU2, PriorSet, Scales
from .settings import Settings

START_LAM = 2.0


def tobit_values(log_ratio: Array, lam: float) -> Array:
    """Return the working values of positive data, given as logarithms over the typical one."""
    return lam * np.exp(log_ratio / lam)


@dataclass(frozen=True, eq=False)
class Dataset:
    """Observations with their covariates, before any domain is chosen."""

    observations: Observations
    covariates: Covariates
    settings: Settings

    @cached_property
    def design(self) -> Array:
        """The covariates at the data, shape (p, T, *space)."""
        times = self.observations.clock.times
        return covariate_tools.design(self.covariates, self.observations, times)

    def is_coordinate(self, name: str) -> bool:
        """Say whether a covariate is the data's coordinate of that name, and not a namesake."""
        data = self.observations
        if name not in data.source.coords or data.source[name].dtype.kind not in "iufb":
            return False
        own = covariate_tools.collect(name, data.source, data.labels.time)
        values = covariate_tools.design(own, data, data.clock.times)[0]
        return np.array_equal(values, self.design[list(self.covariates).index(name)], True)

    @cached_property
    def seen(self) -> Mask:
        """Where there is a value."""
        return ~np.isnan(self.observations.values)

    @cached_property
    def log_typical(self) -> float:
        """Mean logarithm of the positive values under the Tobit family, or else NaN."""
        values = self.observations.values
        return float(np.log(values[values > 0]).mean()) if self.is_tobit else math.nan

    @property
    def is_tobit(self) -> bool:
        """Whether zeros are censored."""
        return self.settings.family == "tobit"

    @property
    def start_lam(self) -> float:
        """The power to start from."""
        return float(self.settings.fixed.get("lam", [START_LAM])[0])

    def working_values(self, lam: float) -> Array:
        """Return the values on the Gaussian layer's working scale, with zero where censored."""
        values = self.observations.values
        if not self.is_tobit:
            return values
        with np.errstate(divide="ignore"):
            return tobit_values(np.log(values) - self.log_typical, lam)

    @cached_property
    def averages(self) -> Array:
        """What is subtracted from each covariate: its mean, if there is an intercept."""
        return self.design[:, self.seen].mean(axis=1) * self.settings.intercept

    @cached_property
    def scales(self) -> Scales:
        """The sizes that the automatic priors follow."""
        data, values = self.observations, self.working_values(self.start_lam)[self.seen]
        extent = float(max(np.ptp(data.x), np.ptp(data.y)))
        cell = math.sqrt(math.prod(data.spacing)) if data.on_grid else extent / len(data.x) ** 0.5
        mean = float(values.mean()) * self.settings.intercept
        spread = math.sqrt(np.mean((values - mean) ** 2)) or 1.0
        if self.is_tobit:
            spread /= math.sqrt(np.mean(values > 0))
        columns = self.design[:, self.seen] - self.averages[:, None]
        return Scales(cell, extent + cell, mean, spread, np.sqrt(np.mean(columns**2, axis=1)))

    def check(self) -> None:
        """Refuse values and covariates that the model cannot have produced."""
        values = self.observations.values
        if not self.seen.any():
            raise ValueError("data is all NaN. Check your selection and mask.")
        if self.is_tobit and np.nanmin(values) < 0:
            raise ValueError(
                f"data has {(values < 0).sum()} negative values, down to {np.nanmin(values):g}, "
                "which family='tobit' cannot produce. Clip them with .clip(min=0), mask them, or "
                "use family='normal'."
            )
        covariate_tools.check_design(list(self.covariates), self.design, values)


@dataclass(frozen=True, eq=False)
class Problem:
    """A dataset on a domain, with priors.

    ``guide`` holds working parameters near the posterior's centre. It only decides how the
    solver is preconditioned and how covariates are continued into the missing cells. Those affect
    speed, and not the posterior.
    """

    dataset: Dataset
    domain: Domain
    n_modes: int | None
    priors: PriorSet
    guide: Array | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {own.name: getattr(self, own.name) for own in fields(self)}  # not the caches

    @cached_property
    def basis(self) -> Basis:
        """All modes on a grid, and the kept ones at stations."""
        basis = basis_of(self.domain, self.n_modes)
        return basis if self.dataset.observations.on_grid else basis.reduced

    @cached_property
    def coordinates(self) -> Coordinates:
        """The sampler's coordinates."""
        return Coordinates(self.priors, self.dataset.averages, self.dataset.log_typical)

    @cached_property
    def layer(self) -> Likelihood:
        """The Gaussian layer at the data's times."""
        return self.layer_at(self.dataset.observations.steps, self.dataset.seen)

    def layer_at(self, steps: Array, seen: Mask) -> Likelihood:
        """Return the Gaussian layer at other times, given what is seen at them."""
        memory.keep_freed_pages()
        data, settings = self.dataset.observations, self.dataset.settings
        first = round(float(data.steps[1]), 12) if len(data.steps) > 1 else 1.0
        dt, rows = step_rows(np.diff(steps).round(12), first)
        process = SPDE(self.basis, dt, rows, settings.nu, settings.init)
        if data.on_grid:
            return GridLikelihood(process, np.asarray(seen.any(axis=(1, 2))))
        where = (data.ordered[name].values for name in (data.labels.x, data.labels.y))
        return StationLikelihood.of(process, self.basis.at(*locate(self.domain, *where)), seen)

    def spread_out(self, values: Array) -> Array:
        """Put values at the data on the layer's cells, with NaN in the padding."""
        return embed(self.domain, values) if self.dataset.observations.on_grid else values

    @cached_property
    def missing(self) -> Mask:
        """Cells to impute: gaps and padding in the frames of a grid that have any data."""
        if not isinstance(self.layer, GridLikelihood):
            return np.zeros(self.dataset.seen.shape, dtype=bool)
        absent = np.isnan(self.spread_out(self.dataset.observations.values))
        return absent & self.layer.seen[:, None, None]

    @cached_property
    def censored(self) -> Mask:
        """Cells where the Gaussian layer is only known to be at most zero."""
        return (self.spread_out(self.dataset.observations.values) == 0) & self.dataset.is_tobit

    @cached_property
    def unseen(self) -> Mask:
        """Cells that are missing or censored."""
        return self.missing | self.censored

    @cached_property
    def unseen_share(self) -> float:
        """The fraction of cells that are imputed."""
        return float(self.unseen.mean())

    @cached_property
    def is_complete(self) -> bool:
        """Whether there is nothing to impute."""
        return self.unseen_share == 0

    @cached_property
    def upper(self) -> Array:
        """What is known of each value, as `impute` takes it."""
        return np.where(self.missing, np.inf, np.where(self.censored, 0.0, -np.inf))

    @cached_property
    def log_ratio(self) -> Array:
        """Logarithm of each positive value over the typical one; minus infinity elsewhere."""
        with np.errstate(divide="ignore"):
            values = np.nan_to_num(self.spread_out(self.dataset.observations.values))
            return np.log(values) - self.dataset.log_typical

    def values(self, lam: float) -> Array:
        """Return the working values on the layer's cells, with zero where none is seen."""
        values = self.spread_out(self.dataset.working_values(lam))
        return np.ascontiguousarray(np.nan_to_num(values) if np.isnan(values).any() else values)

    @cached_property
    def _guided(self) -> GridGaussian | None:
        if (
            self.guide is None
            or not isinstance(self.layer, GridLikelihood)
            or not self.missing.any()
        ):
            return None
        return self.layer.at(self.layer.spde.dynamics(self.guide), self.guide[TAU2])

    @cached_property
    def bands(self) -> Bands | None:
        """The solver's preconditioner, where the covariance is not the better one."""
        return None if self._guided is None else choose(self._guided, self.missing)

    @cached_property
    def design(self) -> Array:
        """The centred covariates on the layer's cells.

        Any values will do in the missing cells. Kriged ones let ``beta`` move as freely as if
        those cells were integrated out.
        """
        dataset = self.dataset
        averages = dataset.averages.reshape(-1, *[1] * dataset.seen.ndim)
        design = np.nan_to_num(
            self.spread_out(np.where(dataset.seen, dataset.design - averages, 0))
        )
        if self._guided is not None:
            for covariate, size in zip(design, dataset.scales.covariates, strict=True):
                unit = dataset.scales.spread / size
                filled = impute.krige(self._guided, covariate * unit, self.missing, self.bands, 0.3)
                covariate[:] = filled[0] / unit
        return design

    @cached_property
    def design_data(self) -> Array:
        """The covariates as the filter takes them, transformed once; shape (p, T * K)."""
        columns = [self.layer.to_data(covariate).ravel() for covariate in self.design]
        return np.array(columns) if columns else np.empty((0, 0))

    @cached_property
    def fixed_data(self) -> Array:
        """The values as the filter takes them, transformed once, when nothing changes them."""
        return self.layer.to_data(self.values(self.dataset.start_lam))
