"""The result of `fit`."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from .._core.arguments import as_seed, check_choice, check_count
from .._core.jit import Array
from .._core.parallel import count_cores
from .._data.domain import Domain
from .._inference.mcmc import MCMC, Chains
from .._model.model import Model
from .._model.placing import widened_for
from .._versions import groups_of, make_idata
from .approximation import approximation_of, doubts_of_gaussian, in_words
from .areas import choose_areas
from .groups import drift_of, like_data, parameter_draws, to_groups
from .locations import LabelledLocations
from .new_data import with_new_data
from .prediction import Predictor, censored_values
from .request import choose_targets
from .sharing import longest_run
from .storage import record
from .summary import doubts, doubts_of_ess, summarise
from .totals import Summation


class Fit:
    """The default model fitted to a grid, to stations or to rows. `fit` and `load` return one.

    Attributes
    ----------
    idata : ArviZ result
        A DataTree, or an InferenceData under PyMC 5. Its posterior holds ``rho0``, ``sigma2``,
        ``zeta``, ``rho1``, ``gamma``, ``alpha``, ``mu_x``, ``mu_y`` and ``tau2`` over (chain,
        draw). Where the model has them, it also holds ``intercept``, ``beta`` (over ``covariate``),
        ``nu``, ``inertia``, ``static_sd``, ``static_range``, ``station_sd`` and the family's own
        parameters, such as ``lam``. Lengths are in the coordinates' unit, or kilometres for
        degrees. Time is in steps: the data's median step.
    presence, amount : Fit
        Only with ``hurdle="separate"``: the fit of each part. In ``idata``, `summary` and
        `approximation`, the names of the presence part begin with ``presence_``.
    """

    def __init__(self, run: Chains, groups: dict[str, xr.Dataset] | None = None) -> None:
        self._runs: tuple[Chains, ...] = (run,)
        self._run, self._model = run, run.sampler.model
        self.idata = make_idata(groups or to_groups(run))

    @property
    def _parts(self) -> tuple[Fit, ...]:
        """The independent fits whose product is the data."""
        return (self,)

    @property
    def data(self) -> xr.DataArray:
        """The fitted data, in its own order."""
        return self._model.spec.observations.source

    @property
    def domain(self) -> Domain:
        """The padded rectangle that the field lives on; on the plane, a box round the data."""
        return self._model.solver.domain

    @property
    def n_modes(self) -> int:
        """Number of functions that carry the field: with no basis, one for each distinct place."""
        return self._model.solver.size

    @property
    def method(self) -> str:
        """How the posterior was drawn: "mcmc", or "laplace", which is approximate."""
        return self._runs[0].sampler.method

    @property
    def approximation(self) -> dict[str, float]:
        """How close each approximation is. It is empty if there is none.

        On the plane, each row is conditioned on so many ``neighbours``. ``divergence`` estimates
        the Kullback-Leibler divergence from the exact Gaussian, in nats for each row. Under
        ``method="laplace"``, ``pareto_k`` and ``efficiency`` describe the importance weights that
        check the skewed Gaussian: the shape of their tail, and their effective share. They are
        given one imputation, if there is any. ``resampled`` counts them, if they were used to mend
        it. ``mc_error`` is the Monte Carlo error of a posterior mean, in standard deviations. Under
        a drift that varies, ``run_length`` is the steps over which the field's memory is followed.
        """
        return approximation_of(self._run)

    @property
    def drift(self) -> xr.Dataset:
        """The drift on a grid's cells: ``mu_x`` and ``mu_y``, and ``mu_x_sd`` and ``mu_y_sd``.

        They are posterior means and standard deviations, in lengths per step. Another fit can take
        this as its ``drift``.
        """
        spec = self._model.spec
        return drift_of(spec.velocity_field, np.vstack(list(self._draws())), spec.observations)

    def __repr__(self) -> str:
        spec, data = self._model.spec, self._model.spec.observations
        where = f"{len(data.x)} stations"
        where = "{} x {} cells".format(*self.domain.inner) if data.on_grid else where
        what = f"{len(data.steps)} times at {where}"
        if data.labels.rows:
            what = f"{len(data.x)} rows at {len(data.steps)} times and {data.n_sites} places"
        return "\n  ".join([f"Fit of the {spec.family_name} family to {what}", *self._details()])

    def _details(self) -> Iterator[str]:
        spec, domain, (chains, draws, _) = self._model.spec, self.domain, self._draws().shape
        data, (side_y, side_x) = spec.observations, np.multiply(domain.inner, domain.spacing)
        size = f"{side_x:.4g} by {side_y:.4g} {data.length_unit} (x by y)"
        yield f"domain: {size}, {self._model.solver.describe()}"
        yield f"step: {data.clock.describe_length()}; draws: {chains} chains of {draws}"
        if spec.is_spatial:
            yield "one time, so the model is spatial, with no drift or memory"
        if spec.slow_drift:
            speed = f"{spec.slow_drift:.3g} {spec.unit('$length/$step')}"
            yield f"drift: the data shows no fast one, so its prior is narrow, with sd {speed}"
        yield from (f"also estimated: {words}" for words in spec.extras())
        yield from (f"approximate: {words}" for words in in_words(self.approximation))

    def _draws(self) -> Array:
        """Return the parameters, shape (chain, draw, parameter)."""
        return parameter_draws(self._model.spec, groups_of(self.idata)["posterior"])

    def _thetas(self, draws: int, rng: np.random.Generator) -> Array:
        """Return some draws of the parameters, each used once before any is used twice."""
        flat = self._draws().reshape(-1, len(self._model.spec.parameters))
        return flat[np.resize(rng.permutation(len(flat)), check_count("draws", draws))]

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
        """Return what draws a prediction, from this fit's model or one that has other data."""
        thetas, schedule = self._thetas(draws, rng), self._run.sampler.schedule
        posterior, is_fitted = np.vstack(list(self._draws())), model is self._model
        wide = widened_for(model, posterior, model.spec.observations.clock.steps(times))
        # A linked family's normals belong to their domain, and censored values do not.
        keeps_starts = is_fitted and (wide is model or not model.spec.is_linked)
        model, starts = wide, censored_values(self._run) if keeps_starts else None
        sites = replace(places, solver=model.solver).sites(model.spec, covariates, times)
        predictor = Predictor(
            model, schedule, starts, sites, kind, thetas, int(rng.integers(2**63))
        )
        return predictor.sharing(posterior, longest_run(places.summed, math.prod(sites.whole)), rng)

    def _continued(self, method: MCMC) -> Fit:
        return Fit(method.sample(self._run))

    def _warnings(self, ess: int | None = None) -> Iterator[UserWarning]:
        draws, stats = self._draws(), groups_of(self.idata)["sample_stats"]
        if self.method == "mcmc":
            yield from doubts(self._model, draws, stats["diverging"].values)
        yield from doubts_of_ess(self._model, draws, ess)
        yield from doubts_of_gaussian(self._run)
        yield from self._model.shortfalls(np.median(draws, axis=(0, 1)))

    def summary(self) -> pd.DataFrame:
        """Summarise the posterior, with units.

        Returns
        -------
        DataFrame
            The mean, sd, quantiles, bulk effective sample size, R-hat and unit of each parameter.
            Further rows give the field's stationary standard deviation ``field_sd``, the forcing's
            ``range`` (``sqrt(8 nu) rho0``), ``memory_time`` (``1 / zeta``), ``drift_speed`` and
            ``drift_direction``: the bearing that features move toward.
        """
        return summarise(self._model, self._draws())

    def predict(
        self,
        steps: int | None = None,
        *,
        times: Any = None,
        points: Any = None,
        grid: Any = None,
        kind: str = "observation",
        covariates: Any = None,
        data: Any = None,
        draws: int = 200,
        random_seed: Any = None,
        cores: int | None = None,
        lazy: bool = False,
        rows: Any = None,
    ) -> xr.DataArray:
        """Fill gaps, smooth the past and forecast, carrying the parameters' uncertainty.

        With a basis, each draw is exact given its parameters. On the plane it is given all the
        data, and nearly exact. There, up to 16 draws in a row share their parameters, if those
        have so little of the spread that the draws are still worth half their number. A
        forecast on a padded domain is drawn on a wider one, so that it does not wrap round. The
        censored cells of the Tobit family are drawn by a Markov chain.

        Parameters
        ----------
        steps : int, optional
            Forecast this many steps after the last time.
        times : array_like, optional
            Or any times, as labels like the data's. By default, the data's own.
        points : DataFrame or dict, optional
            Places, under the data's own coordinate names. A column named after a covariate gives
            its value there. By default, the data's own cells, stations or rows.
        grid : True or dict, optional
            Or a map: its two axes under the data's coordinate names. True covers the stations.
        kind : {"observation", "mean", "latent"}
            A new observation, with fresh noise even where one was made; its expected value, in
            the data's unit; or the trend plus the fields, which under a link is the mean's
            logarithm or log odds. All have a known station's own effect. At a new place an
            observation has a new one, and the mean is averaged over it. Under a hurdle, "latent"
            is the logarithm of the mean positive amount.
        covariates : Dataset or dict of DataArrays, optional
            Covariates at times or places where the fitted ones have none. For ``points`` and
            ``grid`` they may be maps, which are interpolated linearly, or run over ``"point"``.
        data : DataArray, optional
            Frames to condition on instead of the fitted ones, with no refit: a nowcast. A grid must
            be the same; stations may be any within the domain. Other units are converted. Frames
            with no times are a step apart, and the result's times count from the first.
        draws : int
        random_seed : int or numpy.random.Generator, optional
        cores : int, optional
            Number of threads. The result does not depend on it.
        lazy : bool
            Return a Dask-backed array, to stream with ``.to_zarr()``. Needs the ``dask`` extra.
        rows : DataFrame, path, dict or DataArray, optional
            In place of all of ``steps``, ``times``, ``points`` and ``grid``: rows that each have a
            time, a place and any covariates, under the data's own names.

        Returns
        -------
        DataArray
            Over ``("draw", time, *space)`` in the data's unit. Space is the data's own dimensions
            in their order, or ``"point"``, or the map's y and x. For rows it is over ``("draw",
            "row")``. It is NaN only where a covariate is, as on land.
        """
        check_choice("kind", kind, ("observation", "mean", "latent"))
        model, rng = self._model, np.random.default_rng(as_seed(random_seed))
        draws = check_count("draws", draws)
        if data is not None:
            model = with_new_data(model, data, covariates)
        request = steps, times, points, grid, rows
        places, wanted = choose_targets(model.solver, *request, model.spec.covariates)
        advice = (
            "Ask for fewer draws, steps or times, or pass lazy=True and stream it with .to_zarr()."
        )
        places.check_size(wanted, 1 if lazy else draws, advice)
        predictor = self._predictor(model, places, wanted, covariates, kind, draws, rng)
        values = predictor.lazy() if lazy else predictor.compute(count_cores(cores))
        result = like_data(places.label(values, wanted), self.data)
        if kind == "latent" and model.family.latent_unit != "{}":
            result.attrs = {"units": unit} if (unit := model.spec.unit("$value")) else {}
        return result.assign_attrs(kind=kind)

    def total(
        self,
        rows: Any = None,
        area: Any = None,
        *,
        steps: int | None = None,
        times: Any = None,
        covariates: Any = None,
        draws: int = 200,
        random_seed: Any = None,
        cores: int | None = None,
    ) -> xr.DataArray:
        """Sum the expected value over an area, for each time: an index, or a catchment's rain.

        Each draw is one of ``predict(kind="mean")``, times the areas and summed. So it carries the
        uncertainty of the fields and the parameters, and none of the noise of a single haul or
        gauge. Only the sums are kept in memory.

        Parameters
        ----------
        rows : DataFrame, path, dict or Dataset, optional
            The cells to sum over, with their place and any covariates under the data's own names.
            With a time column, each row counts at its own time. With none, each counts at every
            time. A fit to a grid takes its own cells by default.
        area : str, float, array_like or DataArray, optional
            What each cell stands for, in the unit that the data is a density over. For ``rows``:
            a column's name, a number, or shape (row,); by default 1. For a grid's own cells: a
            number, a map of areas, or a boolean map that picks cells at their true size on the
            ground, which is in km² for degrees. By default, or with a number, cells that the data
            never sees are left out.
        steps, times : optional
            As for `predict`, unless ``rows`` has a time. By default, the data's own times.
        covariates, draws, random_seed, cores : optional
            As for `predict`.

        Returns
        -------
        DataArray
            Over ``("draw", time)``, in the data's unit times the area's, which a column's name may
            end with, as ``cell_km2`` does. Its coordinate ``area`` is the summed area, so
            ``total / total.area`` is the average over it.

        Raises
        ------
        ValueError
            If an area or a covariate is missing. The message names the row or the cell.
        """
        model, rng = self._model, np.random.default_rng(as_seed(random_seed))
        draws = check_count("draws", draws)
        areas = choose_areas(model.spec, model.solver, rows, area, steps, times)
        areas.places.check_size(areas.times, count_cores(cores), "Ask for fewer times at once.")
        what, summation = (model, areas.places, areas.times, covariates, "mean"), Summation(areas)
        predictor = self._predictor(*what, draws, rng)
        totals = replace(predictor, summation=summation).compute(count_cores(cores))
        return summation.label(totals, model.spec, predictor.sites.whole)

    def extend(
        self,
        draws: int = 1000,
        *,
        cores: int | None = None,
        progressbar: bool = True,
        client: Any = None,
    ) -> Fit:
        """Continue every chain from where it stopped.

        Parameters
        ----------
        draws : int
            Further draws per chain.
        cores, progressbar, client
            As for `fit`.

        Returns
        -------
        Fit
            A new fit with the old draws and the new. They are the ones that a longer first run
            would have given.
        """
        total = self._runs[0].draws.shape[1] + check_count("draws", draws)
        method = MCMC(total, cores=cores, progressbar=progressbar, client=client)
        for run in self._runs:
            record.require_priors(run.sampler.model)
        return warned(self._continued(method))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, atomically, for `load`. ArviZ can open the posterior too.

        Parameters
        ----------
        path : str or path
            A NetCDF file, or a Zarr store if it ends in ``.zarr`` (which needs the ``zarr`` extra).

        Raises
        ------
        OSError
            If the disk is full. The fit, and any file of that name, are left as they were.
        """
        record.write(path, self._runs, groups_of(self.idata))


def model_of(fit: Fit) -> Model:
    """Return what was fitted, or refuse an argument that is not a fit."""
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the result of fit() or load(), not {type(fit).__name__}.")
    return fit._model


def warned(fit: Fit, ess: int | None = None) -> Fit:
    """Issue a fit's warnings, on behalf of the caller's caller."""
    for warning in fit._warnings(ess):
        warnings.warn(warning, stacklevel=3)
    return fit
