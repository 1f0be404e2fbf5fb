"""The `Posterior` of a field in a user's own model."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import pymc as pm
import xarray as xr

from ..._core.gaps.impute import Preconditioner
from ..._core.jit import Array, Indices
from ..._data.mapping import with_mapping_of
from ..._data.observations import Observations
from ..._data.times.clock import Times
from ..._pymc.graph_values import Index
from ..._pymc.replay import FieldDraw, replay
from ..._solvers import Gaussian, Given, Solver
from ..._solvers.imputation import Bounds, Schedule
from ..._solvers.kalman import KalmanSolver
from ..groups import like_data
from ..locations import LabelledLocations
from ..posterior import Conditioner, Posterior, Responder, SetPosterior

# So many draws are enough to judge the padding by, and to plot the drift from.
_TYPICAL_DRAWS, _MOTION_DRAWS = 25, 400
_RECENT_DRAWS = 8  # that are kept once evaluated, which is enough for the threads

# The drift along x and y in each step after the data's last, shape (*batch, 2, step), at a draw.
FutureDrift = Callable[[int], Array]


class GraphPosterior(Posterior):
    """A named field of a PyMC model, and the result of sampling that."""

    def __init__(self, idata: object, name: str, model: pm.Model | None) -> None:
        self.replay = replay(idata, name, model)
        self.name, self.embedding = self.replay.name, self.replay.embedding
        self.chains, self.draws = (self.replay.posterior[dim].values for dim in ("chain", "draw"))
        self.batch = self.embedding.batch
        # Replicates are predicted one after another, and all are evaluated at once.
        self._evaluated = lru_cache(None if self.batch else _RECENT_DRAWS)(self.replay.at)
        self._sets = {
            index: GraphSet(self, index, self.replay.solver(index))
            for index in np.ndindex(self.batch)
        }

        # What a prediction may be told, beyond the model.
        self.has_mean = True  # whether the model's mean is added to the field
        self.future_lengths: Array | None = None
        self.future_drift: FutureDrift | None = None

    def at(self, draw: int, replicate: Index) -> FieldDraw:
        """Return one replicate at a draw."""
        field = self._evaluated(int(draw))[replicate]
        if field.modes is None:
            return field
        drift = None if self.future_drift is None else self.future_drift(draw)[replicate]
        modes = replace(field.modes, future_lengths=self.future_lengths, future_drift=drift)
        return field._replace(modes=modes)

    @property
    def data(self) -> Observations:
        return self.embedding.data

    @property
    def solver(self) -> Solver:
        return next(iter(self._sets.values())).solver

    @property
    def batch_coords(self) -> dict[str, Array]:
        source = self.embedding.source
        return {str(dim): source[dim].values for dim in source.dims[: len(self.batch)]}

    def sets(self, replicate: Index = ()) -> Sequence[GraphSet]:
        return (self._sets[replicate],)

    def split(self, flat: xr.DataArray) -> xr.DataArray:
        return self.embedding.with_batch(flat)

    def label(self, flat: xr.DataArray, draws: Indices, kind: str = "observation") -> xr.DataArray:
        """Also say which of the posterior's draws each is from."""
        source, result = self.embedding.source, self.split(flat)
        if set(result.dims) == {"draw", *source.dims}:
            result = result.transpose("draw", *source.dims)
        chain, draw = np.divmod(draws, len(self.draws))
        result.coords["from_chain"] = "draw", self.chains[chain]
        result.coords["from_draw"] = "draw", self.draws[draw]
        if not self.replay.is_observed:  # which is not in the unit of the data that it is like
            return with_mapping_of(source, result.rename(self.name))
        return like_data(result, source).rename(source.name or self.name)

    def thetas(self, draws: Indices) -> Array | None:
        """Return the parameters of every replicate at some draws; None for a user's spectrum."""
        thetas = np.array([self.at(draw, index).theta for draw in draws for index in self._sets])
        return thetas if np.isfinite(thetas).all() else None

    def motion(self) -> Array:
        self.require_single()
        thetas = self.thetas(self.choose(_MOTION_DRAWS, np.random.default_rng(0)))
        if thetas is None:
            raise ValueError(
                f"{self.name!r} has its own spectrum, and so no one drift or diffusion."
            )
        return thetas

    def warn_of_shortfalls(self, draws: Indices) -> None:
        """Warn of padding, a basis or neighbours that are too few for the posterior."""
        if (thetas := self.thetas(draws[:_TYPICAL_DRAWS])) is not None:
            for warning in self.solver.shortfalls(np.median(thetas, axis=0), False):
                warnings.warn(warning, stacklevel=3)

    def require_observed(self, instead: str) -> None:
        if not self.replay.is_observed:
            raise ValueError(
                f"name must be an observed field, but {self.name!r} is latent. {instead}"
            )

    def require_single(self) -> None:
        if self.batch:
            raise ValueError(
                f"name must be a single field, but {self.name!r} has replicates. Pick one from the "
                "result of ps.predict or checks.posterior_predictive, and plot that."
            )


@dataclass(frozen=True, eq=False)
class GraphSet(SetPosterior):
    """One replicate. It is its own `Conditioner`, since all that it imputes is drawn exactly."""

    posterior: GraphPosterior
    replicate: Index
    _solver: Solver
    is_widened: bool = False  # so that only the values at the data's places carry over

    @property
    def solver(self) -> Solver:
        return self._solver

    def _at(self, draw: int) -> FieldDraw:
        return self.posterior.at(draw, self.replicate)

    def factor(self, draw: int) -> Gaussian:
        field = self._at(draw)
        if field.modes is None or field.modes.is_spde:
            return self.solver.factor(field.theta)
        assert isinstance(self.solver, KalmanSolver)
        return self.solver.with_dynamics(field.modes)

    @cached_property
    def _preconditioner(self) -> Preconditioner | None:
        return self.factor(0).preconditioner()

    def prepare(self) -> None:
        _ = self._preconditioner

    def conditioner(self, chain: int) -> Conditioner:
        return self

    def unmoved(self, draw: int) -> Given:
        """As `Conditioner.unmoved`, with zero where the residuals are not known."""
        residuals = self._at(draw).residuals
        if self.is_widened:
            residuals = self.solver.embed(self.posterior.embedding.crop(residuals))
        return Given(self.factor(draw), np.nan_to_num(residuals))

    def __call__(self, draw: int, rng: np.random.Generator) -> Given:
        """As `Conditioner.__call__`."""
        gaussian, residuals = given = self.unmoved(draw)
        missing = self.solver.missing
        if residuals is None or not missing.any():
            return given
        bounds = Bounds(np.where(missing, np.inf, -np.inf), missing, self._preconditioner)
        return Given(gaussian, gaussian.impute(residuals, bounds, Schedule(solve=True), True, rng))

    def responder(self, where: LabelledLocations, times: Times) -> Responder:
        steps = self.solver.observations.clock.steps(times)

        def respond(
            draw: int,
            field: Array,
            kind: str,
            unobserved_variance: Array | float,
            rng: np.random.Generator,
        ) -> Array:
            values = self._at(draw)
            if self.posterior.has_mean:
                field = field + _mean_at(values.mean, where, steps)
            if kind == "observation":
                field = field + math.sqrt(values.tau2) * rng.standard_normal(field.shape)
            return field

        return respond

    def for_forecast(self, steps: Array, draws: Indices) -> GraphSet:
        """A field with no padding is periodic by intent, and gives no warning."""
        solver, modes = self.solver, self._at(draws[0]).modes
        if solver.field.padding == 0 or modes is None:
            return self
        thetas = np.array([self._at(draw).theta for draw in draws[:_TYPICAL_DRAWS]])
        if not np.isfinite(thetas).all():
            return self
        if not modes.is_spde or solver.observations.lagrangian or not (modes.inputs.rate > 0).all():
            solver.warn_of_wrapping(thetas, steps)
            return self
        wider = solver.for_forecast(thetas, steps)
        return self if wider is solver else replace(self, _solver=wider, is_widened=True)

    def residuals(self, draw: int) -> tuple[Array, float]:
        return self.posterior.embedding.crop(self._at(draw).residuals), 0.0

    @property
    def imputed_share(self) -> float:
        return self.solver.missing_share


def _mean_at(mean: Array, where: LabelledLocations, steps: Array) -> Array:
    """Return the model's own mean at some places and times, as far as it says what that is."""
    data = where.solver.observations
    if data.labels.rows or where.paired:
        if where.x is not None and not (mean == mean.flat[0]).all():
            raise ValueError(
                "The model's mean is not a constant. Pass mean= for what is asked for."
            )
        return mean if where.x is None else mean.ravel()[:1]
    if np.array_equal(mean, np.broadcast_to(mean[:1], mean.shape), equal_nan=True):
        mean = mean[:1]
    elif np.isin(steps, data.steps).all():
        mean = mean[np.searchsorted(data.steps, steps)]
    else:
        raise ValueError("The model's mean varies in time. Pass mean= for the times asked for.")
    if where.x is None:
        return mean
    flat = mean.reshape(len(mean), -1)
    if (flat == flat[:, :1]).all():
        return flat[:, 0].reshape(-1, *[1] * len(where.places))
    if not data.on_grid:
        raise ValueError(
            "The model's mean differs by station. Pass mean= for the places asked for."
        )
    cells = np.broadcast_to(mean, (len(mean), *data.values.shape[1:]))
    on_grid = xr.DataArray(cells, data.places, (data.labels.time, *data.places))
    return where.interpolated("mean", on_grid).transpose(data.labels.time, *where.dims).values
