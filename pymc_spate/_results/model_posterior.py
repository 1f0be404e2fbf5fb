"""The `Posterior` of `fit`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from .._core.jit import Array, Indices, Mask
from .._data.covariates import Covariates
from .._data.observations import Observations
from .._data.times.clock import Times
from .._inference.latent import LatentUpdates
from .._inference.mcmc import Chains
from .._model import hurdle
from .._model.likelihoods import NonGaussian
from .._model.mean import Response
from .._model.model import Model
from .._model.specification import Specification
from .._solvers import Gaussian, Given, Solver
from .conditioning import GaussianConditioner, NonGaussianConditioner, conditioner_starts
from .design import response_at
from .groups import like_data
from .locations import LabelledLocations
from .new_data import check_covariates, with_new_data
from .posterior import Conditioner, Posterior, SetPosterior


@dataclass(frozen=True, eq=False)
class ModelResponder:
    """A `Response` at each draw of ``thetas``."""

    response: Response
    thetas: Array

    def __call__(
        self,
        draw: int,
        field: Array,
        kind: str,
        unobserved_variance: Array | float,
        rng: np.random.Generator,
    ) -> Array:
        """As `Responder.__call__`."""
        return self.response(self.thetas[draw], field, kind, unobserved_variance, rng)


@dataclass(frozen=True, eq=False)
class ModelPosterior(SetPosterior):
    """A model, and natural values of ``theta`` in rows."""

    model: Model
    thetas: Array
    updates: LatentUpdates
    starts: list[Array] | None = None  # of the conditioner, for each chain
    start_thetas: Array | None = None  # the parameters that go with each chain's state
    given: object = None  # any covariates beside the fitted ones
    ranges: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)  # `covariate_ranges`

    @classmethod
    def of(cls, run: Chains, thetas: Array) -> ModelPosterior:
        """Return that of some chains, whose draws may have been thinned."""
        starts, start_thetas = conditioner_starts(run), None
        state = run.states[0]
        if run.sampler.method == "laplace" and len(state.effects) == len(run.model.spec.effects):
            start_thetas = run.model.values(state.z, state.effects)[:1]  # the mode
        elif starts:
            start_thetas = run.draws[:, -1]
        return cls(run.model, thetas, run.sampler.updates, starts, start_thetas)

    @property
    def solver(self) -> Solver:
        return self.model.solver

    def factor(self, draw: int) -> Gaussian:
        return self.solver.factor(self.thetas[draw])

    def conditioner(self, chain: int) -> Conditioner:
        if not self.model.spec.observations.seen.any():  # as a hurdle's new amounts may be
            return _Unconditioned(self)
        start = self.starts[chain % len(self.starts)] if self.starts else None
        kind = GaussianConditioner if self.model.likelihood.is_gaussian else NonGaussianConditioner
        return kind(self.model, self.thetas, self.updates, start)

    def responder(self, where: LabelledLocations, times: Times) -> ModelResponder:
        response = response_at(where, times, self.model.spec, self.given, self.ranges)
        return ModelResponder(response, self.thetas)

    def without_covariates(self) -> ModelResponder:
        """Return the responder of a mean that is the intercept alone."""
        return ModelResponder(Response(self.model.spec, np.empty(0)), self.thetas)

    def for_forecast(self, steps: Array, draws: Indices) -> ModelPosterior:
        model, solver = self.model, self.solver.for_forecast(self.thetas, steps)
        if solver is model.solver:
            return self
        reference = model.reference
        if reference is None:
            reference = model.coordinates.working(np.median(self.thetas, axis=0))
        # A whitened field belongs to its domain, and censored values do not.
        starts = self.starts if model.likelihood.is_gaussian else None
        return replace(
            self, model=replace(model, solver=solver, reference=reference), starts=starts
        )

    def prepare(self) -> None:
        _ = self.model.preconditioner

    @property
    def is_markov(self) -> bool:
        return self.model.is_censored or not self.model.likelihood.is_gaussian

    @property
    def shareable(self) -> Array:
        return self.thetas

    def unit(self, draw: int) -> float:
        return float(self.model.coordinates.unit(self.thetas[draw]))

    def residuals(self, draw: int) -> tuple[Array, Array]:
        spec = self.model.spec
        p, likelihood = spec.named(self.thetas[draw]), spec.likelihood
        slopes = np.where(likelihood.exact, self.model.transform.log_slope(likelihood.y, p), 0.0)
        return spec.observed.residuals(p), spec.observations.sum_by_time(slopes)

    def distinct(self, draws: Indices) -> tuple[Indices, Indices]:
        _, first, inverse = np.unique(self.thetas[draws], True, True, axis=0)
        return draws[first], inverse.ravel()

    def _joint_draw(self, draw: int, rng: np.random.Generator) -> tuple[Array, Given]:
        """Return parameters and residuals that belong together.

        Censored values belong with the draw at which their chain stopped. The Laplace method's
        draws may lie off a curved ridge of the posterior, so its mode serves.
        """
        thetas, chain = self.thetas[[draw]], 0
        if self.start_thetas is not None:
            chain = int(rng.integers(len(self.start_thetas))) if len(self.start_thetas) > 1 else 0
            thetas = self.start_thetas[[chain]]
        return thetas[0], replace(self, thetas=thetas).conditioner(chain)(0, rng)

    def typical(self, draw: int, rng: np.random.Generator) -> Given:
        return self._joint_draw(draw, rng)[1]

    def ranks(self, draw: int, rng: np.random.Generator) -> tuple[Array, Array, Mask] | None:
        model, likelihood = self.model, self.model.likelihood
        if not isinstance(likelihood, NonGaussian):
            return None
        theta, (_, residuals) = self._joint_draw(draw, rng)
        assert residuals is not None
        w = (residuals + model.mean(model.coordinates.working(theta)))[likelihood.seen]
        below, at_most = np.sort(likelihood.ranks(w, model.spec.named(theta)), axis=0)
        return below, at_most, model.spec.observations.seen

    @property
    def imputed_share(self) -> float:
        taken = self.model.spec.observations.seen.sum() + self.solver.missing.sum()
        return float(self.model.imputed.sum() / taken)


@dataclass(frozen=True)
class _Unconditioned:
    """The `Conditioner` of a set with no values, whose field is drawn from the prior."""

    posterior: SetPosterior

    def __call__(self, draw: int, rng: np.random.Generator) -> Given:
        return self.unmoved(draw)

    def unmoved(self, draw: int) -> Given:
        return Given(self.posterior.factor(draw))


class FitPosterior(Posterior):
    """The sets of a fit. ``whole`` describes the data of them all."""

    def __init__(
        self, whole: Specification, sets: Sequence[ModelPosterior], chains: Array, draws: Array
    ) -> None:
        self.whole, self.chains, self.draws = whole, chains, draws
        self.model_sets = tuple(sets)
        self._source = whole.observations.source  # whose name and unit the results take

    def _with(self, whole: Specification, sets: Sequence[ModelPosterior]) -> FitPosterior:
        posterior = copy(self)
        posterior.whole, posterior.model_sets = whole, tuple(sets)
        return posterior

    @property
    def data(self) -> Observations:
        return self.whole.observations.on_map

    @property
    def solver(self) -> Solver:
        solver = self.model_sets[0].solver
        return solver if len(self.model_sets) == 1 else solver.on(self.whole.observations)

    @property
    def covariates(self) -> Covariates:
        return self.whole.observed.predictors.covariates

    def sets(self, replicate: tuple[int, ...] = ()) -> Sequence[ModelPosterior]:
        return self.model_sets[::-1]  # a hurdle's amount first

    def given(self, data: object, covariates: object) -> FitPosterior:
        """Return the posterior for a prediction with any other ``data`` and ``covariates``."""
        whole, sets = self.whole, list(self.model_sets)
        if data is not None:
            whole = with_new_data(whole, self.solver.domain, data, covariates)
            sets = [replace(one, model=_on_data_of(whole, one.model), starts=None) for one in sets]
        if len(sets) == 1:
            return self._with(whole, [replace(sets[0], given=covariates)])
        new = check_covariates(whole, covariates, whole.observations, True)
        for i, one in enumerate(sets):
            used = {
                name: new[name]
                for name in one.model.spec.observed.predictors.covariates
                if name in new
            }
            sets[i] = replace(one, given=used)
        ranges = hurdle.covariate_ranges([one.model.spec for one in self.model_sets])
        sets[-1] = replace(sets[-1], ranges=ranges)
        return self._with(whole, sets)

    def prior(self, count: int, rng: np.random.Generator) -> FitPosterior:
        """Return the same with so many draws from the priors, in place of its own."""
        sets = [
            replace(one, thetas=one.model.coordinates.draw(count, rng)) for one in self.model_sets
        ]
        return self._with(self.whole, sets)

    def label(self, flat: xr.DataArray, draws: Indices, kind: str = "observation") -> xr.DataArray:
        result = like_data(flat, self._source)
        if kind == "latent" and self.whole.likelihood.latent_unit != "{}":
            unit = self.whole.observed.unit("$value")
            result.attrs = {"units": unit} if unit else {}
        return result

    def motion(self) -> Array:
        self.require_one_field()
        return self.model_sets[0].thetas

    def require_one_field(self) -> None:
        """Refuse a hurdle with a field for each set."""
        if len(self.model_sets) > 1:
            raise ValueError(
                "fit has two fields, as hurdle='separate' asked, and this needs one. Use "
                "fit.presence or fit.amount."
            )

    def require_closed_form(self) -> None:
        likelihood = self.whole.likelihood
        if not likelihood.is_gaussian or likelihood.censored.any():
            family = self.whole.observed.family
            what = "censored values" if likelihood.is_gaussian else f"family={family!r}"
            raise ValueError(
                f"fit has {what}, whose likelihood has no closed form, so there are no exact "
                "terms. Compare forecasts with checks.rolling_origin instead."
            )


def _on_data_of(whole: Specification, model: Model) -> Model:
    """Return one set's model of the new data that the whole has taken."""
    spec = hurdle.set_of(whole, model.spec)
    # A solver needs some values, though without any the draws come from the prior.
    data = spec.observations if spec.observations.seen.any() else whole.observations
    return replace(model, spec=spec, solver=model.solver.on(data))
