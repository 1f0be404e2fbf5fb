"""Score the model on data that it was not fitted to, beside simple rules."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._batch import fit_many
from .._core.arguments import Seed, as_seed, check_choice, check_count
from .._core.jit import Array, Indices, Mask
from .._data.aliases import Times
from .._data.covariates import Covariates, at_data
from .._data.matching import positions
from .._data.observations import Observations, observe
from .._data.screening import find_codes
from .._data.winds import labelled_winds
from .._model.likelihoods import FAMILIES
from .._model.observation_set import as_family
from .._model.options import ModelOptions
from .._model.predictors import read_predictors
from .._model.specify import check_threshold
from .._results.fit import Fit
from ._rules import earlier, latest, nearest, whole_steps
from ._scores import averaged, totals


def rolling_origin(
    data: xr.DataArray | ArrayLike,
    origins: object = 5,
    steps: int = 1,
    *,
    refit: bool = False,
    samples: int = 200,
    random_seed: Seed = None,
    **options: Any,
) -> pd.DataFrame:
    """Score forecasts made from one time after another, beside persistence.

    No forecast uses a value from after its origin, not even through the parameters.

    Parameters
    ----------
    data : DataArray or array
        What `fit` takes. After an origin, rows count as being at their nearest whole step.
    origins : int or list
        The number of origins, taken as late as possible; or a list of the data's times.
    steps : int
        How many of the data's times to forecast from each origin.
    refit : bool
        Fit anew at each origin. By default, the fit at the first origin is given the later frames.
    samples : int
        Predictive draws per forecast.
    random_seed : int or numpy.random.Generator, optional
    **options
        Passed to `fit_many`: ``client``, and the arguments of `fit`.

    Returns
    -------
    DataFrame
        The columns of `score`, and the ``count`` of values, by (lead, forecast). The forecasts are
        ``"model"`` and ``"persistence"``, which is each place's latest value, or for a row at a
        new place, the nearest one's. Both are scored on the same values. An origin whose fit fails
        is left out, with a warning.
    """
    given, observations, options = _prepare(data, options)
    steps, samples = check_count("steps", steps), check_count("samples", samples)
    origins = _origins(observations, origins, steps)
    ordered = _with_columns(given, options["covariates"])
    past = {f"up to {origin}": ordered[observations.times <= origin] for origin in origins}
    rng, sums = np.random.default_rng(as_seed(random_seed)), np.zeros((steps, 2, 4))
    first = next(iter(past))
    fits = _fits(past if refit else {first: past[first]}, rng, options)
    how: dict[str, Any] = {"draws": samples, "random_seed": rng, "cores": options.get("cores")}
    for origin, name in zip(origins, past, strict=True):
        if (fit := fits.get(name if refit else first)) is None:
            continue
        lead = _leads(observations, origin)
        ahead = (lead >= 1) & (lead <= steps)
        when: dict[str, Any] = {"times": observations.times[ahead]}
        when = {"rows": ordered[ahead]} if observations.labels.rows else when
        draws = fit.predict(**when, data=None if name in fits else past[name], **how).values
        before, actual = latest(observations, lead == 0, ahead), observations.values[ahead]
        for step in range(steps):
            now = lead[ahead] == step + 1
            sums[step] += _alike([draws[:, now], before[None, now]], actual[now])
    levels = [range(1, steps + 1), ["model", "persistence"]]
    index = pd.MultiIndex.from_product(levels, names=["lead", "forecast"])
    return _table(sums.reshape(-1, 4), index)


def _with_columns(data: Observations, covariates: Covariates | None) -> xr.DataArray:
    """Return the data in working order. Rows carry their covariates, as new ones must."""
    if not (data.labels.rows and covariates):
        return data.ordered
    columns = at_data(covariates, data, data.times).items()
    return data.ordered.assign_coords(
        {name: (data.labels.dims, values) for name, values in columns}
    )


def held_out_stations(
    data: xr.DataArray | ArrayLike,
    folds: int | Iterable[ArrayLike] = 5,
    *,
    samples: int = 200,
    random_seed: Seed = None,
    **options: Any,
) -> pd.DataFrame:
    """Refit without some stations and score the predictions there, beside two simple rules.

    Parameters
    ----------
    data : DataArray, shape (time, station) or (row,)
        Stations or rows at one position are held out together.
    folds : int or list of lists
        The number of random groups to hold out in turn, or each group's station or row labels.
    samples : int
        Predictive draws per group.
    random_seed : int or numpy.random.Generator, optional
    **options
        Passed to `fit_many`: ``client``, and the arguments of `fit`.

    Returns
    -------
    DataFrame
        The columns of `score`, and the ``count`` of values, for ``"model"``; for ``"nearest"``,
        the nearest fitted station that reports at the time; and for ``"persistence"``, the
        station's own latest value, which the other two never see. All are scored on the same
        values. Rows that seldom share a place have no persistence. A group whose fit fails is left
        out, with a warning.
    """
    given, observations, options = _prepare(data, options)
    if observations.on_grid:
        raise ValueError("data is a grid, not stations. Use rolling_origin, or mask it and score.")
    samples, rng = check_count("samples", samples), np.random.default_rng(as_seed(random_seed))
    groups = {f"fold {i}": held for i, held in enumerate(_groups(observations, folds, rng))}
    values, source = observations.values, given.ordered
    # Stations are blanked and not dropped, so that every fit's domain covers them.
    kept = {key: source.copy(data=np.where(held, np.nan, source)) for key, held in groups.items()}
    before, names = earlier(observations), ["model", "nearest", "persistence"]
    if observations.labels.rows and np.isnan(before).mean() > 0.5:
        names.pop()
    sums = np.zeros((len(names), 4))
    for key, fit in _fits(kept, rng, options).items():
        held = groups[key]
        draws = fit.predict(draws=samples, random_seed=rng, cores=options.get("cores")).values
        forecasts = [draws[..., held], nearest(observations, held)[None], before[None, ..., held]]
        sums += _alike(forecasts[: len(names)], values[..., held])
    return _table(sums, pd.Index(names, name="forecast"))


def _prepare(
    data: xr.DataArray | ArrayLike, options: dict[str, Any]
) -> tuple[Observations, Observations, dict[str, Any]]:
    """Check the data, and take covariates from it while it is whole.

    Return it as it is given, for the fits, and as its family reads it, for the scores. That reading
    looks at all the values, so no fit may start from it.
    """
    if isinstance(data, Fit):
        raise TypeError(
            "data is a Fit, which has seen the values to be held out. Pass fit.data, with the "
            "arguments that you gave to fit."
        )
    given = observe(data)
    family = check_choice("family", options.get("family", "normal"), tuple(FAMILIES))
    threshold = check_threshold(options.get("threshold"), family)
    observations = as_family(given, family, threshold)
    find_codes(given.ordered, "data")  # which would wreck the scores, even if no fit sees them
    if not isinstance(drift := options.get("drift", "constant"), str) and observations.on_grid:
        options = options | {"drift": labelled_winds(drift, observations)}
    names = options.keys() & {"covariates", "formula", "offset", "trials"}
    variables = {name: options[name] for name in names}
    predictors = read_predictors(observations, ModelOptions(family=family, **variables))
    named = {
        "covariates": predictors.covariates or None,
        "offset": predictors.offset,
        "trials": predictors.trials,
    }
    return given, observations, options | named


def _fits(
    datasets: dict[str, xr.DataArray], rng: np.random.Generator, options: dict[str, Any]
) -> dict[str, Fit]:
    results = fit_many(datasets, random_seed=rng, **options)
    errors = [result for result in results.values() if isinstance(result, Exception)]
    if any(isinstance(error, InterruptedError) for error in errors):
        raise KeyboardInterrupt
    if len(errors) == len(results):
        raise errors[0]
    return {key: result for key, result in results.items() if isinstance(result, Fit)}


def _origins(observations: Observations, origins: object, steps: int) -> Times:
    """Return the latest time that is known at each origin."""
    times = observations.clock.times
    ends = times[np.diff(observations.clock.frames, append=np.inf) > 0]  # of each whole step
    ends = ends if observations.labels.rows else times
    if isinstance(origins, int | np.integer):
        chosen = ends[: max(len(ends) - steps, 0)][-check_count("origins", origins) :]
        is_possible = len(chosen) == origins
    else:
        found = positions(pd.Index(times), observations.clock.parse(origins, "origins"))
        if found.min() < 0:
            raise ValueError("origins must be a count, or a list of times that the data has.")
        chosen = times[np.unique(found)]
        is_possible = int(_leads(observations, chosen[-1]).max()) >= steps
    if not is_possible or chosen[0] <= ends[0]:
        raise ValueError(
            f"origins must each have two times up to them and steps={steps} after them, and the "
            f"data has {len(ends)} times. Use fewer origins or steps."
        )
    return chosen


def _leads(observations: Observations, origin: np.generic) -> Indices:
    """Number the times after an origin from 1, along the data's first axis. The others are 0."""
    is_later, leads = observations.times > origin, np.zeros(len(observations.times), int)
    leads[is_later] = 1 + np.unique(whole_steps(observations)[is_later], return_inverse=True)[1]
    return leads


def _groups(
    observations: Observations, folds: int | Iterable[ArrayLike], rng: np.random.Generator
) -> list[Mask]:
    """Return, for each group, which stations it holds out."""
    names, station = observations.ordered.indexes[observations.labels.station], observations.site
    if isinstance(folds, int | np.integer):
        active = np.unique(station[np.atleast_2d(observations.seen).any(axis=0)])
        if check_count("folds", folds, least=2) > len(active):
            raise ValueError(f"folds must be at most the {len(active)} stations that have data.")
        parts = np.array_split(rng.permutation(active), folds)
        return [np.isin(station, part) for part in parts]
    groups = list(folds) if np.iterable(folds) else []
    if not groups or not all(np.ndim(group) == 1 and np.size(group) for group in groups):
        raise ValueError("folds must be a count, or lists of station labels: [['a', 'b'], ['c']].")
    unknown = [name for group in groups for name in np.asarray(group).tolist() if name not in names]
    if unknown:
        raise ValueError(f"folds names stations that the data lacks: {unknown[:5]}.")
    return [np.isin(station, station[names.isin(np.asarray(group))]) for group in groups]


def _alike(forecasts: list[Array], actual: Array) -> Array:
    """Return the `totals` of forecasts, each (draw, *actual.shape), where all have a value."""
    usable = ~np.isnan(actual + sum(forecast.sum(axis=0) for forecast in forecasts))
    if not usable.any():
        return np.zeros((len(forecasts), 4))
    return np.array([totals(forecast[:, usable], actual[usable]) for forecast in forecasts])


def _table(sums: Array, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame([averaged(row) for row in sums], index).assign(count=sums[:, 3].astype(int))
