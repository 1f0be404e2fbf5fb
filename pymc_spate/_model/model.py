"""A specification on a support: the arrays that every method and prediction works from."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._core.gaps import impute
from .._core.jit import Array, Mask
from .._core.likelihood import SpectralGaussian
from .._core.parallel import Portable, lazy
from .._data.padding import DomainWarning
from .._solvers import Locations, Solver
from .coordinates import Coordinates
from .likelihoods import Likelihood, TransformedGaussian
from .parameters import Values
from .priors import JointPrior
from .specification import Specification
from .whitening import Centring


@dataclass(frozen=True, eq=False)
class Model(Portable):
    """The model, with its domain and its priors settled.

    ``reference`` holds working parameters near the posterior's centre. It only decides how the
    solver is preconditioned and how covariates are continued into the missing cells. Those affect
    speed, and not the posterior.
    """

    spec: Specification
    solver: Solver
    priors: JointPrior
    reference: Array | None = None

    @cached_property
    def family(self) -> Likelihood:
        """The family, on the support's cells."""
        family, cells = self.spec.family, self.solver.embed(self.spec.family.y)
        trials = None if family.trials is None else self.solver.embed(family.trials)
        return family if cells is family.y else replace(family, y=cells, trials=trials)

    @property
    def direct(self) -> TransformedGaussian:
        """The same, for what needs the data to give the latent values."""
        assert isinstance(self.family, TransformedGaussian)
        return self.family

    @lazy
    def centring(self) -> Centring:
        """Under a linked family, the normals that are sampled in place of the latent values."""
        return Centring(self)

    @cached_property
    def coordinates(self) -> Coordinates:
        """The unconstrained form of the parameters."""
        return Coordinates(self.spec, self.priors)

    @cached_property
    def unseen(self) -> Mask:
        """Cells to impute: those that are missing or censored, or all under a linked family."""
        if self.spec.is_linked:
            return self.solver.missing | self.family.seen
        return self.solver.missing | self.family.censored

    @cached_property
    def unseen_share(self) -> float:
        """The fraction of cells that are imputed."""
        return float(self.unseen.mean())

    @cached_property
    def is_complete(self) -> bool:
        """Whether there is nothing to impute."""
        return self.unseen_share == 0

    @cached_property
    def is_censored(self) -> bool:
        """Whether any cell is censored."""
        return bool(self.family.censored.any())

    @cached_property
    def upper(self) -> Array:
        """What is known of each latent value, as `impute` takes it."""
        return np.where(self.solver.missing, np.inf, np.where(self.family.censored, 0.0, -np.inf))

    def latent(self, theta: Array) -> Array:
        """Return the working latent values on the cells, with zero where none is seen."""
        return np.ascontiguousarray(self.family.working(self.spec.named(theta)))

    def mean(self, theta: Array) -> Array | float:
        """Return the whole trend on the cells. It is linear in the working parameters."""
        p = self.spec.named(theta)
        return self.spec.trend.mean(p, self.design) + self.shifted(p)

    def mean_back(self, d_mean: Array, d_theta: Array) -> None:
        """Add a gradient in `mean`, shaped like the cells, to one in the working parameters."""
        slots = self.spec.slots
        if "intercept" in slots:
            d_theta[slots["intercept"]] += d_mean.sum()
        if "beta" in slots:
            d_theta[slots["beta"]] += self.design.reshape(len(self.design), -1) @ d_mean.ravel()
        self.shifted_back(d_mean, d_theta)

    def shifted(self, p: Values) -> Any:
        """Return the share of `mean` that the offset and the group effects have."""
        return sum(shift.value(p, read) for shift, read in self._shifts)

    def shifted_back(self, d_mean: Array, d_theta: Array) -> None:
        """As `mean_back`, for that share."""
        for shift, read in self._shifts:
            d_theta[self.spec.slots[shift.name]] += shift.slope(d_mean, read)

    @cached_property
    def _shifts(self) -> list[tuple[Any, Any]]:
        return [(shift, shift.on_cells(self.solver)) for shift in self.spec.shifts]

    def around_mean(self, theta: Array) -> tuple[Any, Array | float, Array]:
        """Return the residuals' distribution, the mean and their bounds, at working parameters."""
        mean = self.mean(theta)
        upper = self.upper - mean if self.is_censored else self.upper
        return self.solver.gaussian(theta), mean, upper

    def residuals(self, theta: Array) -> tuple[Any, Array, Array]:
        """As `around_mean` at natural parameters, with the residuals in place of the mean."""
        residuals, upper = np.nan_to_num(self.solver.embed(self.spec.residuals(theta))), self.upper
        upper = np.where(self.family.censored, residuals, upper) if self.is_censored else upper
        return self.solver.gaussian(theta), residuals, upper

    def completed(
        self, theta: Array, sites: Locations, fields: Array, kind: str, rng: np.random.Generator
    ) -> Array:
        """Turn a draw at some sites into a ``kind`` of prediction, at natural parameters.

        The "mean" of new data is over the noise, and over the effect of a new station.
        """
        p = self.spec.named(theta)
        signal = fields + self.spec.trend.mean(p, sites.design)
        family = self.family
        if self.spec.link_centre is not None:
            family = family.about(self.spec.link_centre + sites.offset)
        if kind == "observation":
            return family.draw(signal, p, sites.trials, rng)
        if kind == "mean":
            p = {**p, "tau2": p["tau2"] + sites.left_out(theta)}
            return family.expected(signal, p, sites.trials)
        return family.linear_predictor(signal, p)

    def simulate(self, theta: Array, sites: Locations, rng: np.random.Generator) -> Array:
        """Draw new fields at natural parameters, and data from those."""
        return self.completed(theta, sites, sites.draw(theta, None, True, rng), "observation", rng)

    def shortfalls(self, theta: Array) -> Iterator[DomainWarning]:
        """Yield a warning for whatever of the support is too small for some parameters."""
        return self.solver.shortfalls(theta, self.spec.padding != 0)

    @cached_property
    def _guided(self) -> SpectralGaussian | None:
        if self.reference is None or not self.solver.missing.any():
            return None
        gaussian = self.solver.gaussian(self.reference)
        return gaussian if isinstance(gaussian, SpectralGaussian) else None

    @cached_property
    def preconditioner(self) -> impute.Preconditioner | None:
        """The solver's, if any cell of a grid is missing and there is a guide."""
        return None if self._guided is None else impute.choose(self._guided, self.solver.missing)

    @cached_property
    def design(self) -> Array:
        """The centred covariates on the cells.

        Any values will do in the missing cells. Kriged ones let ``beta`` move as freely as if
        those cells were integrated out.
        """
        spec, seen, missing = self.spec, self.spec.observations.seen, self.solver.missing
        averages = spec.averages.reshape(-1, *[1] * seen.ndim)
        design = np.nan_to_num(self.solver.embed(np.where(seen, spec.design - averages, 0)))
        if self._guided is not None:
            for covariate, size in zip(design, spec.scales.covariates, strict=True):
                unit = spec.scales.spread / (size or 1.0)  # new data may hold a covariate constant
                filled = impute.krige(
                    self._guided, covariate * unit, missing, self.preconditioner, 0.3
                )
                covariate[:] = filled[0] / unit
        return design

    @cached_property
    def design_data(self) -> Array:
        """The covariates as the filter takes them, transformed once; shape (p, T * K)."""
        return np.array([self.solver.likelihood.to_data(own).ravel() for own in self.design])

    @cached_property
    def fixed_data(self) -> Array:
        """The latent values as the filter takes them, transformed once, when nothing moves them."""
        values = np.ascontiguousarray(self.family.working(self.spec.link_start))
        return self.solver.likelihood.to_data(values)
