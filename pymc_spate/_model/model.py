"""A specification with its solver: what every method and prediction works from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.gaps.impute import Preconditioner
from .._core.jit import Array, Mask
from .._core.parallel import Portable, lazy
from .._data.domain import Domain
from .._solvers import SOLVERS, Gaussian, Solver
from .._solvers.imputation import Bounds
from .coordinates import Coordinates
from .effect_whitening import EffectSummary, EffectWhitening, summarise_effects
from .field_whitening import FieldWhitening
from .joint_prior import joint_prior
from .likelihoods import Likelihood, NonGaussian, TransformedGaussian
from .mean import CellMean
from .priors import JointPrior
from .specification import Specification

NO_EFFECTS = np.empty(0)


class Latent(NamedTuple):
    """The latent variables that are sampled beside the parameters. The rest is integrated out."""

    # On the solver's cells: the working values with the imputed ones filled in or, under a
    # non-Gaussian likelihood, the whitened field. None if nothing is imputed.
    cells: Array | None = None
    effects: Array = NO_EFFECTS  # the random effects, whitened


@dataclass(frozen=True, eq=False)
class Model(Portable):
    """The model, with its domain and its priors settled.

    ``reference`` holds working values of ``theta`` near the posterior's centre. With
    ``effect_summary``, it sets the preconditioner and the changes of variables. Those affect speed,
    and not the posterior.
    """

    spec: Specification
    solver: Solver
    priors: JointPrior
    reference: Array | None = None
    effect_summary: EffectSummary | None = None

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood, on the solver's cells."""
        likelihood = self.spec.likelihood
        cells = self.solver.embed(likelihood.y)
        if cells is likelihood.y:
            return likelihood
        trials = None if likelihood.trials is None else self.solver.embed(likelihood.trials)
        return replace(likelihood, y=cells, trials=trials)

    @property
    def transform(self) -> TransformedGaussian:
        """The same, for what needs the data to give the latent values."""
        assert isinstance(self.likelihood, TransformedGaussian)
        return self.likelihood

    # Parameters.

    @cached_property
    def coordinates(self) -> Coordinates:
        """The unconstrained form of the parameters."""
        return Coordinates(self.spec, self.priors)

    def values(self, z: Array, effects: Array = NO_EFFECTS) -> Array:
        """Return the natural and working ``theta``, shape (2, n), given whitened effects."""
        values = self.coordinates.values(z)
        if self.effect_whitening is None:
            return values
        working = self.effect_whitening.apply(values[1], effects)[0]
        natural = self.coordinates.natural(working)
        unchanged = self.effect_whitening.unchanged
        natural[unchanged] = values[0, unchanged]  # which keeps fixed values free of rounding
        return np.array([natural, working])

    def encode(self, theta: Array) -> Array:
        """Return the coordinates of working values, moved inside the priors' bounds if need be."""
        if self.effect_whitening is not None:
            theta = self.effect_whitening.invert(theta)[0]
        return self.coordinates.encode(theta)

    # Imputed values.

    @cached_property
    def imputed(self) -> Mask:
        """The missing and censored cells or, under a non-Gaussian likelihood, all of them."""
        if self.likelihood.is_gaussian:
            return self.solver.missing | self.likelihood.censored
        return self.solver.missing | self.likelihood.seen

    @cached_property
    def imputed_share(self) -> float:
        """The fraction of cells that are imputed."""
        return float(self.imputed.mean())

    @property
    def is_complete(self) -> bool:
        """Whether there is no cell to impute."""
        return self.imputed_share == 0

    @property
    def has_latent(self) -> bool:
        """Whether anything is sampled beside the parameters."""
        return not self.is_complete or bool(self.spec.effects)

    @cached_property
    def is_censored(self) -> bool:
        """Whether any cell is censored."""
        return bool(self.likelihood.censored.any())

    @cached_property
    def _upper(self) -> Array:
        at_data = np.where(self.likelihood.censored, 0.0, -np.inf)
        return np.where(self.solver.missing, np.inf, at_data)

    def bounds(self, mean: Array | float = 0.0) -> Bounds:
        """Return what is known of the imputed residuals from a mean."""
        if not self.is_censored:
            return Bounds(self._upper, self.solver.missing, self.preconditioner)
        upper = self._upper - mean
        return Bounds(upper, self.solver.missing, self.preconditioner, self.likelihood.censored)

    def working_values(self, theta: Array) -> Array:
        """Return the working latent values on the cells, with zero where the data gives none."""
        return np.ascontiguousarray(self.likelihood.working(self.spec.named(theta)))

    @cached_property
    def transformed_values(self) -> Array:
        """Those as the kernels take them, transformed once, for when nothing moves them."""
        values = np.ascontiguousarray(self.likelihood.working(self.spec.likelihood_start))
        return self.solver.to_data(values)

    def residuals(self, theta: Array) -> Array:
        """Return the residuals on the cells at natural parameters, with zero in the missing ones.

        A censored cell has its upper bound.
        """
        residuals = self.spec.observed.residuals(self.spec.named(theta))
        return np.nan_to_num(self.solver.embed(residuals))

    # What follows from the reference.

    @cached_property
    def _at_reference(self) -> Gaussian | None:
        if self.reference is None or not self.solver.missing.any():
            return None
        return self.solver.factor(self.reference)

    @cached_property
    def preconditioner(self) -> Preconditioner | None:
        """That of the missing cells, if there are any and there is a reference."""
        return None if self._at_reference is None else self._at_reference.preconditioner()

    @cached_property
    def mean(self) -> CellMean:
        """The linear predictor less the field, on the cells."""
        return CellMean.of(self.spec, self.solver, self._at_reference, self.preconditioner)

    @lazy
    def field_whitening(self) -> FieldWhitening:
        """Under a non-Gaussian likelihood, the change of variables of the field."""
        assert self.reference is not None and isinstance(self.likelihood, NonGaussian)
        return FieldWhitening(self.likelihood, self.mean, self.priors, self.reference)

    @cached_property
    def effect_whitening(self) -> EffectWhitening | None:
        """The change of variables of any random effects."""
        if not self.spec.effects:
            return None
        return EffectWhitening(self.spec, self.priors, self.effect_summary or self._rough_summary())

    def _rough_summary(self) -> EffectSummary:
        """Return what the data would say of the random effects if the field were white noise."""
        theta = self.spec.guess
        values, seen = self.working_values(theta), self.likelihood.seen

        def gradient(moved: Array) -> Array:
            d_theta = np.zeros(len(moved))
            residuals = np.where(seen, values - self.mean(moved), 0.0)
            self.mean.pull_back(residuals / self.spec.scales.variance, d_theta)
            return d_theta

        return summarise_effects(self.spec, theta, gradient, probes=1)

    def with_effect_summary(self, summary: EffectSummary | None) -> "Model":
        """Return the model with another `effect_whitening`, and all else that it has computed."""
        model = replace(self, effect_summary=summary)
        cached = {name: x for name, x in vars(self).items() if not name.startswith("effect_")}
        vars(model).update(cached)
        return model

    def renamed(self, spec: Specification) -> "Model":
        """Return the model under a specification that differs only in its set's name."""
        model = replace(self, spec=spec)
        vars(model).update(vars(self) | {"spec": spec})
        return model

    def latent(self, cells: Array | None = None) -> Latent:
        """Return some cells with typical random effects, for a search to begin with."""
        return Latent(cells, np.random.default_rng(0).standard_normal(len(self.spec.effects)))


def build(
    spec: Specification,
    domain: Domain,
    reference: Array | None = None,
    *,
    is_rough: bool = False,
    is_refined: bool = False,
) -> Model:
    """Return the model on a domain, if there is the memory for it.

    Any approximation is fitted to the working parameters ``reference``. A rough model is cheap, and
    only good for finding the way. A refined one is as close as the user's options allow.
    """
    is_latent = not spec.likelihood.is_gaussian
    solver = SOLVERS[spec.field.solver].build(
        spec.field,
        spec.observations,
        domain,
        spec.labels,
        lambda: spec.guess if reference is None else reference,
        is_latent=is_latent,
        is_rough=is_rough,
    )
    is_imputed = is_latent or bool(spec.likelihood.censored.any())
    solver.check_memory(is_imputed, len(spec.observed.predictors.columns))
    if is_refined and "neighbours" in spec.may_add:
        solver = solver.refined(is_latent)
        spec = spec if solver.field is spec.field else replace(spec, field=solver.field)
    return Model(spec, solver, joint_prior(spec))


def first_domain(spec: Specification) -> Domain:
    """Return the domain that a model asks for or, under automatic padding, one to search on."""
    return SOLVERS[spec.field.solver].first_domain(spec.field, spec.observations)
