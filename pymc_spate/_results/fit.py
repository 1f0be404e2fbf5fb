"""The result of `fit`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from .._core.arguments import Seed, as_seed, check_choice, check_count
from .._core.jit import Array
from .._core.parallel import count_cores
from .._data.domain import Domain
from .._inference.mcmc import MCMC, Chains
from .._model.hurdle import about, whole_of
from .._versions import groups_of, make_idata
from .approximation import approximation_of, in_words, laplace_warnings
from .areas import choose_areas
from .groups import Groups, drift_of, groups_of_set, parameter_draws, to_groups
from .model_posterior import FitPosterior, ModelPosterior
from .prediction import KINDS, predict, predictors_of
from .request import choose_locations
from .storage import record, restart
from .storage.model import require_priors
from .summary import convergence_warnings, ess_warnings, summarise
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
    """

    def __init__(self, runs: Sequence[Chains], groups: Groups | None = None) -> None:
        self._runs = tuple(runs)  # one for each observation set
        self._whole = whole_of([run.model.spec for run in runs])
        self.idata = make_idata(groups or to_groups(runs))

    @property
    def presence(self) -> Fit:
        """With ``hurdle="separate"``, the binomial fit to whether values are positive.

        In ``idata``, `summary`, `approximation` and `drift`, its names begin with ``presence_``.
        """
        return self._of_set("presence")

    @property
    def amount(self) -> Fit:
        """With ``hurdle="separate"``, the fit of the gamma family to the positive values."""
        return self._of_set("amount")

    def _of_set(self, name: str) -> Fit:
        runs = [run for run in self._runs if run.model.spec.observed.name == name]
        if not runs:
            raise AttributeError(f"Only a fit with hurdle='separate' has a part named {name}.")
        model = runs[0].model
        spec = replace(model.spec, observed=replace(model.spec.observed, name="", prefix=""))
        run = replace(runs[0], sampler=replace(runs[0].sampler, model=model.renamed(spec)))
        return Fit([run], groups_of_set(groups_of(self.idata), name, spec.observations.source))

    @property
    def data(self) -> xr.DataArray:
        """The fitted data, in its own order."""
        return self._whole.observations.source

    @property
    def domain(self) -> Domain:
        """The padded rectangle that the field lives on; with no basis, a box round the data."""
        return self._runs[0].model.solver.domain

    @property
    def n_modes(self) -> int:
        """Number of functions that carry the field: with no basis, one for each distinct place."""
        return self._runs[0].model.solver.size

    @property
    def method(self) -> str:
        """How the posterior was drawn: "mcmc", or "laplace", which is approximate."""
        return self._runs[0].sampler.method

    @property
    def approximation(self) -> dict[str, float]:
        """How close each approximation is. It is empty if there is none.

        Under the Vecchia approximation, each row is conditioned on so many ``neighbours``.
        ``divergence`` estimates the Kullback-Leibler divergence from the exact Gaussian, in nats
        for each row.

        Under ``method="laplace"``, ``pareto_k`` and ``efficiency`` describe the importance weights
        that check the skewed Gaussian: the shape of their tail, and their effective share. They are
        given one imputation, if there is any. ``resampled`` counts them, if they were used to mend
        it. ``mc_error`` is the Monte Carlo error of a posterior mean, in standard deviations.

        Under a drift that varies, ``run_length`` is the steps over which the field's memory is
        followed.
        """
        return {
            run.model.spec.observed.prefix + name: figure
            for run in self._runs
            for name, figure in approximation_of(run).items()
        }

    @property
    def drift(self) -> xr.Dataset:
        """The drift on a grid's cells: ``mu_x`` and ``mu_y``, and ``mu_x_sd`` and ``mu_y_sd``.

        They are posterior means and standard deviations, in lengths per step. Another fit can take
        this as its ``drift``.
        """
        maps = []
        for run in self._runs:
            spec, thetas = run.model.spec, np.vstack(list(self._draws(run)))
            drift = drift_of(spec.field.velocity_field, thetas, spec.observations)
            maps.append(drift.rename({n: f"{spec.observed.prefix}{n}" for n in drift.data_vars}))
        return maps[0].assign(
            {name: x for other in maps[1:] for name, x in other.data_vars.items()}
        )

    def __repr__(self) -> str:
        data = self._whole.observations
        if data.labels.rows:
            what = f"{len(data.x)} rows at {len(data.steps)} times and {data.n_sites} places"
        elif data.on_grid:
            what = f"{len(data.steps)} times at {len(data.y)} x {len(data.x)} cells"
        else:
            what = f"{len(data.steps)} times at {len(data.x)} stations"
        lines = [f"Fit of the {self._whole.observed.family} family to {what}"]
        for run in self._runs:
            if name := run.model.spec.observed.name:
                lines.append(f"{name}, with a field of its own")
                lines += [f"  {line}" for line in self._details(run)]
            else:
                lines += self._details(run)
        return "\n  ".join(lines)

    def _details(self, run: Chains) -> Iterator[str]:
        spec, solver, sizes = run.model.spec, run.model.solver, self.idata.posterior.sizes
        data = spec.observations
        side_y, side_x = np.multiply(solver.domain.inner, solver.domain.spacing)
        sides = f"{side_x:.4g} by {side_y:.4g} {data.length_unit} (x by y)"
        yield f"domain: {sides}, {solver.describe()}"
        draws = f"{sizes['chain']} chains of {sizes['draw']}"
        yield f"step: {data.clock.describe_length()}; draws: {draws}"
        if spec.field.is_spatial:
            yield "one time, so the model is spatial, with no drift or memory"
        if spec.slow_drift:
            speed = f"{spec.slow_drift:.3g} {spec.observed.unit('$length/$step')}"
            yield f"drift: the data shows no fast one, so its prior is narrow, with sd {speed}"
        yield from (f"also estimated: {words}" for words in spec.extras())
        yield from (f"approximate: {words}" for words in in_words(approximation_of(run)))

    def _draws(self, run: Chains) -> Array:
        """Return one set's draws as ``idata`` has them, shape (chain, draw, entry of ``theta``)."""
        spec = run.model.spec
        return parameter_draws(spec, groups_of(self.idata)["posterior"], spec.observed.prefix)

    def _warnings(self, ess: int | None = None) -> Iterator[UserWarning]:
        for run in self._runs:
            model, draws, observed = run.model, self._draws(run), run.model.spec.observed
            problems: list[UserWarning] = []
            if self.method == "mcmc":
                diverging = groups_of(self.idata)["sample_stats"][f"{observed.prefix}diverging"]
                problems += convergence_warnings(model, draws, diverging.values)
            problems += ess_warnings(model, draws, ess)
            problems += laplace_warnings(run)
            problems += model.solver.shortfalls(
                np.median(draws[..., : len(model.spec.parameters)], axis=(0, 1))
            )
            yield from (type(problem)(about(observed.name, problem)) for problem in problems)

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
        tables = [
            summarise(run.model, self._draws(run)).add_prefix(
                run.model.spec.observed.prefix, axis=0
            )
            for run in self._runs
        ]
        return pd.concat(tables)

    def predict(
        self,
        steps: int | None = None,
        *,
        times: object = None,
        points: object = None,
        grid: object = None,
        kind: str = "observation",
        covariates: object = None,
        data: object = None,
        draws: int = 200,
        random_seed: Seed = None,
        cores: int | None = None,
        lazy: bool = False,
        rows: object = None,
    ) -> xr.DataArray:
        """Fill gaps, smooth the past and forecast, carrying the parameters' uncertainty.

        With a Fourier basis, each draw is exact given its parameters. Under the Vecchia
        approximation it is given all the data, and nearly exact. There, up to 16 draws in a row
        share their parameters, if those have so little of the spread that the draws are still worth
        half their number. A forecast on a padded domain is drawn on a wider one, so that it does
        not wrap round. The censored cells of the Tobit family are drawn by a Markov chain.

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
            the data's unit; or the linear predictor, which under a link is the mean's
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
        check_choice("kind", kind, KINDS)
        rng = np.random.default_rng(as_seed(random_seed))
        draws = check_count("draws", draws)
        posterior = posterior_of_fit(self).given(data, covariates)
        where, wanted = choose_locations(
            posterior.solver, steps, times, points, grid, rows, posterior.covariates
        )
        advice = (
            "Ask for fewer draws, steps or times, or pass lazy=True and stream it with .to_zarr()."
        )
        where.check_size(wanted, 1 if lazy else draws, advice)
        return predict(
            posterior, where, wanted, kind, posterior.choose(draws, rng), rng, cores, lazy
        )

    def total(
        self,
        rows: object = None,
        area: object = None,
        *,
        steps: int | None = None,
        times: object = None,
        covariates: object = None,
        draws: int = 200,
        random_seed: Seed = None,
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
        rng = np.random.default_rng(as_seed(random_seed))
        draws = check_count("draws", draws)
        posterior = posterior_of_fit(self).given(None, covariates)
        cores = count_cores(cores)
        areas = choose_areas(self._whole, posterior.solver, rows, area, steps, times)
        areas.places.check_size(areas.times, cores, "Ask for fewer times at once.")
        chosen, summation = posterior.choose(draws, rng), Summation(areas)
        (predictor,) = predictors_of(posterior, areas.places, areas.times, "mean", chosen, rng)
        totals = replace(predictor, summation=summation).compute(cores)
        return summation.label(totals, self._whole, predictor.locations.shape)

    def extend(
        self,
        draws: int = 1000,
        *,
        cores: int | None = None,
        progressbar: bool = True,
        client: object = None,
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
            require_priors(run.model)
        return warned(Fit(method.sample([*map(restart.resumable, self._runs)])))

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


def posterior_of_fit(fit: object) -> FitPosterior:
    """Return a fit's posterior, or refuse an argument that is not a fit."""
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the result of fit() or load(), not {type(fit).__name__}.")
    sets = [ModelPosterior.of(run, np.vstack(list(fit._draws(run)))) for run in fit._runs]
    group = groups_of(fit.idata)["posterior"]
    return FitPosterior(fit._whole, sets, group["chain"].values, group["draw"].values)


def warned(fit: Fit, ess: int | None = None) -> Fit:
    """Issue a fit's warnings, on behalf of the caller's caller."""
    for warning in fit._warnings(ess):
        warnings.warn(warning, stacklevel=3)
    return fit
