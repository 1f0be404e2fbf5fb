"""The result of `fit` for a hurdle whose parts have a field each."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from .._core.jit import Array
from .._inference.mcmc import MCMC, Chains
from .._model.hurdle import PARTS, PREFIX, about, data_of, whole_of
from .._model.model import Model
from .._versions import groups_of, make_idata
from .fit import Fit
from .groups import as_group, groups_of_part, joined_groups, to_groups
from .locations import LabelledLocations
from .new_data import check_covariates
from .prediction import Predictor
from .summary import is_cut_short


class HurdleFit(Fit):
    """A `Fit` of the family "hurdle_gamma" with ``hurdle="separate"``: two independent fits.

    In ``idata``, `summary` and `approximation`, the names of the presence part begin with
    ``presence_``. `domain` and `n_modes` are that part's. For `drift`, ask either part.
    """

    def __init__(self, runs: Sequence[Chains], groups: dict[str, xr.Dataset] | None = None) -> None:
        self._runs = presence, amount = tuple(runs)
        model = presence.sampler.model
        spec = whole_of(model.spec, amount.sampler.model.spec)
        self._model = replace(model, spec=spec, solver=model.solver.on(spec.observations))
        data = {"observed_data": as_group(self.data)}
        self.idata = make_idata(groups or joined_groups(*map(to_groups, runs)) | data)

    @property
    def presence(self) -> Fit:
        """The fit of the binomial family to whether each value is positive."""
        return self._part("presence")

    @property
    def amount(self) -> Fit:
        """The fit of the gamma family to the positive values. The zeros are gaps in it."""
        return self._part("amount")

    def _part(self, part: str) -> Fit:
        run = self._runs[PARTS.index(part)]
        source = run.sampler.model.spec.observations.source
        return Fit(run, groups_of_part(groups_of(self.idata), part, source))

    @property
    def _parts(self) -> tuple[Fit, ...]:
        return self.presence, self.amount

    @property
    def approximation(self) -> dict[str, float]:
        """`Fit.approximation`, for both parts."""
        presence, amount = (fit.approximation for fit in self._parts)
        return {PREFIX + name: figure for name, figure in presence.items()} | amount

    def summary(self) -> pd.DataFrame:
        """Return `Fit.summary`, for the presence and then for the amount."""
        presence, amount = (fit.summary() for fit in self._parts)
        return pd.concat([presence.add_prefix(PREFIX, axis=0), amount])

    def _details(self) -> Iterator[str]:
        for part, fit in zip(PARTS, self._parts, strict=True):
            yield f"{part}, with a field of its own"
            yield from (f"  {line}" for line in fit._details())

    def _warnings(self, ess: int | None = None) -> Iterator[UserWarning]:
        for part, fit in zip(PARTS, self._parts, strict=True):
            yield from (type(own)(about(part, own)) for own in fit._warnings(ess))

    def _draws(self) -> NoReturn:
        raise ValueError(
            "fit has two fields, as hurdle='separate' asked, and this needs one. Use fit.presence "
            "or fit.amount."
        )

    def _predictor(
        self,
        model: Model,
        places: LabelledLocations,
        times: NDArray[Any],
        covariates: Any,
        kind: str,
        draws: int,
        rng: np.random.Generator,
    ) -> Predictor:
        spec = model.spec
        given = check_covariates(spec, covariates, spec.observations, places.x is not None)

        def of(part: str) -> Predictor:
            fit = self._part(part)
            own = fit._model if model is self._model else _on_data_of(model, fit._model, part)
            used = {name: given[name] for name in given if name in own.spec.covariates}
            ranges = self._ranges() if part == "amount" else {}
            where = replace(places, solver=own.solver, ranges=ranges)
            return fit._predictor(own, where, times, used, kind, draws, rng)

        return of("amount") if kind == "latent" else replace(of("amount"), factor=of("presence"))

    def _ranges(self) -> dict[str, tuple[Array, Array]]:
        """Return each measured covariate's range over all the data, and over the positive values.

        Between the two, nothing was caught and the amount's trend is pure extrapolation. So it is
        held at the end of its own range, and the presence alone says how little there is.
        """
        presence, amount = (run.sampler.model.spec for run in self._runs)
        ranges = {}
        for name in set(amount.terms.measured(amount.covariates)) - {amount.terms.offset}:
            whole, fitted = (
                amount.variables[name][own.observations.seen] for own in (presence, amount)
            )
            ranges[name] = np.quantile(whole, [0, 1]), np.quantile(fitted, [0, 1])
        return ranges

    def _continued(self, method: MCMC) -> Fit:
        return sample_parts(method, self._runs)


def _on_data_of(whole: Model, own: Model, part: str) -> Model:
    """Return a part's model of the new data that the whole has taken."""
    covariates = {name: whole.spec.covariates[name] for name in own.spec.covariates}
    data = data_of(whole.spec.observations, part)
    spec = replace(own.spec, observations=data, covariates=covariates)
    # A support needs some values, though without any the draws come from the prior.
    solver = own.solver.on(data if data.seen.any() else whole.spec.observations)
    return replace(own, spec=spec, solver=solver)


def sample_parts(method: MCMC, runs: Sequence[Chains]) -> HurdleFit:
    """Sample each part in turn, and leave both with the same number of draws."""
    done = []
    for run in runs:
        done.append(run := method.sample(run))
        if is_cut_short(run, method.draws, method.ess):
            method = replace(method, draws=run.draws.shape[1], ess=None)
    if method.ess is not None:  # which one part reaches sooner
        level = replace(method, draws=max(run.draws.shape[1] for run in done), ess=None)
        done = [level.sample(run) for run in done]
    kept = np.s_[:, : min(run.draws.shape[1] for run in done)]
    return HurdleFit([replace(run, draws=run.draws[kept], stats=run.stats[kept]) for run in done])
