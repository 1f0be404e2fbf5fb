"""The ways in to the default model. Each reads the data, describes the model, and infers."""

from __future__ import annotations

import os
from collections.abc import Mapping

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from ._core.arguments import Seed, as_seed, check_choice, check_count
from ._core.parallel import serial_blas
from ._data.notices import warn
from ._data.observations import observe
from ._inference.laplace import Laplace
from ._inference.mcmc import MCMC
from ._inference.mle import maximum_likelihood
from ._inference.start import find_start
from ._model.hurdle import specify_sets, whole_of
from ._model.options import ModelOptions
from ._model.screening import data_warnings
from ._model.specification import Specification
from ._pymc.export import to_pymc
from ._pymc.priors import read_priors
from ._results.estimates import MLEFit, estimates_at, joined_estimates
from ._results.fit import Fit, warned
from ._results.storage.checkpoint import Checkpoint

_METHODS = {"mcmc": MCMC, "laplace": Laplace}
_DRAWS = 1000


def _describe(data: xr.DataArray | ArrayLike, options: ModelOptions) -> tuple[Specification, ...]:
    """Read the data, and return the model of each observation set. Warn of faults in the data."""
    specs = specify_sets(observe(data), options)
    for message in data_warnings(whole_of(specs)):
        warn(message)
    return specs


def _seeds(random_seed: Seed, count: int) -> list[np.random.SeedSequence]:
    """Return a seed for each observation set."""
    seed = as_seed(random_seed)
    if count == 1:
        return [seed]
    rng = np.random.default_rng(seed)
    return [as_seed(rng) for _ in range(count)]


def most_draws(draws: int | None, chains: int, ess: int | None) -> int:
    """Return the draws per chain that `fit` stops at."""
    if draws is not None:
        return draws
    if ess is None:
        return _DRAWS
    return max(_DRAWS, 40 * check_count("ess", ess) // check_count("chains", chains))


def fit(
    data: xr.DataArray | ArrayLike,
    covariates: object = None,
    intercept: bool = True,
    family: str = "normal",
    padding: float | str = "auto",
    priors: str | Mapping[str, object] = "auto",
    fixed: Mapping[str, object] | None = None,
    nu: float | str = "auto",
    n_modes: int | None = None,
    init: str = "stationary",
    draws: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    *,
    tune: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 60.0,
    client: object = None,
    threshold: float | None = None,
    static: bool | str = "auto",
    neighbours: int | None = None,
    method: str = "mcmc",
    ess: int | None = None,
    order: int = 1,
    drift: object = "constant",
    formula: str | None = None,
    offset: object = None,
    trials: object = None,
    hurdle: str = "shared",
    link: str = "auto",
) -> Fit:
    """Fit a drifting, spreading field to a grid, to stations or to rows.

    This is a latent Gaussian model, with the linear predictor
    ``intercept + covariates @ beta + random effects + field + static parts``. With a nugget added
    that is ``w``. The data is ``w``, or ``max(0, w) ** lam`` under the Tobit family. Under the
    other families it is random about a mean that ``w`` sets, as in a GLMM.

    On a grid the likelihood is exact, gaps included. Stations and rows have the Vecchia
    approximation, in which each value is conditioned on its neighbours: `Fit.approximation` says
    how close that is.

    Parameters
    ----------
    data : DataArray or array
        A grid over time, y and x in any order; or (time, station) with positions as coordinates;
        or rows from `from_points`; or a plain (time, y, x) array, whose longer side is then one
        unit. NaN marks a gap, and times may be uneven. One time gives a spatial model. Axes, times,
        packing and fill values follow the CF conventions.
    covariates : Dataset, dict or list of str, optional
        Named DataArrays over time, space or both, matched to the data by label; or names of the
        data's own coordinates. They may run on past the data, for forecasts. Each has a slope,
        unless there is a ``formula``, which must then use them all.
    intercept : bool
        Whether the mean has a constant.
    family : str
        "normal", or "student_t" for heavy tails. "tobit" for amounts with exact zeros, such as
        rain. With a logarithmic ``link``: "gamma" for positive amounts, "hurdle_gamma" or "tweedie"
        for amounts with zeros, such as catches, and "poisson" or "negative_binomial" for counts.
        "binomial", with a logit link, for presences or successes.
    padding : "auto" or float
        Empty space that keeps opposite edges apart, as a fraction of each side (of the longer
        side, at stations). "auto" follows the field's range and drift; 0 makes it periodic. The
        Vecchia approximation has no edges, and needs none.
    priors : "auto", "spate" or dict
        "auto" is weak and scales with the data. "spate" is R spate's, for a unit square. A dict
        ``{name: pm.SomeDistribution.dist(...)}``, in the results' units, overrides parts of "auto".
    fixed : dict, optional
        ``{name: value}`` to hold still. Fixing all nine gives kriging with known parameters.
    nu : float, "auto" or "free"
        Smoothness of the forcing; "free" estimates it. "auto" is 1, but a grid that is far smoother
        than that has it estimated, and the result says so.
    n_modes : int, optional
        Keep this many Fourier functions, where by default none is left out. At stations this
        chooses the low-rank solver in place of the Vecchia approximation. So do
        ``priors="spate"``, ``padding=0`` and another ``init``.
    init : {"stationary", "spate", "innovation"}
        The field's variance at the first time; see `SPDEAdvectionDiffusion`.
    draws, chains : int
        Draws to keep per chain, by default 1,000, and number of chains.
    cores : int, optional
        Number of threads. The draws do not depend on it.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool
    tune : int, optional
        Warm-up updates per chain. By default 150, or 30 on a large grid.
    checkpoint : str or path, optional
        A file to write as the fit goes. If it exists, the fit resumes from it. A write that fails
        gives a warning.
    checkpoint_interval : float
        Seconds between writes.
    client : dask.distributed.Client, optional
        Run the chains on a cluster. The draws are the same as here.
    threshold : float, optional
        Under the Tobit family, a floor or a limit of detection in the data's unit. Values at or
        below it are censored, and the data is ``threshold + max(0, w) ** lam``.
    static : "auto" or bool
        Add a field that stays put and, at stations or rows, a random effect for each place. Both
        are integrated out. There, "auto" adds each if there are two times and enough places. On a
        grid, it adds the field unless the data rules that out.
    neighbours : int, optional
        In the Vecchia approximation, how many earlier values each is conditioned on. By default 24,
        or as many more as bring the likelihood close to the exact one.
    method : {"mcmc", "laplace"}
        "laplace" takes seconds, and is approximate: the parameters are drawn from a Gaussian that
        is skewed, and if need be resampled, to follow the posterior. The field is not
        approximated, as it is in TMB and INLA, so predictions are as exact as ever given those.
    ess : int, optional
        Stop once every parameter has so many effective draws, and an R-hat below 1.01. ``draws`` is
        then the most per chain; if left out, it is raised to allow 40 times ``ess`` in all.
    order : {1, 2}
        With 2, on a grid, the forcing lasts for a time ``inertia``, so growth and decay carry on
        for a while. That suits rain on radar.
    drift : "constant", "varying" or winds
        On a grid, "varying" estimates a smooth, steady velocity field, shrunk toward a constant:
        see `Fit.drift`. Winds are a pair ``(u, v)`` along x and y, or a Dataset of them, on a grid
        that covers the data. They are converted by their units, such as m/s, and turned onto the
        grid if their ``standard_name`` says eastward and northward. Either is approximate: the
        frames are interpolated along it.
    formula : str, optional
        The mean, such as ``"~ bs(depth, df=4) + C(gear) + season(time, 2) + (1 | vessel)"``. It is
        over the data's own coordinates or columns, its time and positions among them, and
        ``covariates``. ``0 +`` drops the intercept. See :doc:`/formulas` for the terms.
    offset : str, float or DataArray, optional
        Added to ``w`` as it is: under a logarithmic link, the logarithm of the effort. It is the
        name of a coordinate, a column or one of ``covariates``, or values as of a covariate, which
        predictions then know as ``"offset"``.
    trials : str, int or DataArray, optional
        The binomial family's number of trials, given as ``offset`` is. By default 1.
    hurdle : {"shared", "separate"}
        Under "hurdle_gamma", one field for both the presence and the amount, or a field each. The
        latter is two observation sets, ``presence`` and ``amount`` on the result. Both take the
        formula and the covariates, and the amount alone takes the offset. In ``priors``, ``fixed``
        and the result, the presence's names begin with ``presence_``.
    link : {"auto", "log"}
        For counts and amounts. "auto" is the logarithm for low values, and bends into a power for
        high ones by as much as the data shows: see ``bend`` in the summary. That keeps wide empty
        areas from inflating means and totals. A coefficient is then a log ratio at the data's mean
        level, and under "log" at every level.

    Returns
    -------
    Fit
        In the coordinates' unit (kilometres for degrees) per median time step. Ctrl-C returns the
        draws so far. A fit that will take over a minute logs an estimate as it begins.

    Raises
    ------
    ValueError
        Before sampling, if the data has a fault that would surely wreck the fit, such as -9999.

    Warns
    -----
    DataWarning
        Before sampling, of whatever else in the data may wreck it.
    ConvergenceWarning
        If the chains disagree or are too short, or that Gaussian cannot be mended.
    DomainWarning
        If the padding, the basis or the number of neighbours is too small for the fitted field.
    """
    options = ModelOptions(
        family=family,
        threshold=threshold,
        link=link,
        hurdle=hurdle,
        covariates=covariates,
        intercept=intercept,
        formula=formula,
        offset=offset,
        trials=trials,
        nu=nu,
        order=order,
        drift=drift,
        static=static,
        init=init,
        padding=padding,
        n_modes=n_modes,
        neighbours=neighbours,
        priors=read_priors(priors),
        fixed=fixed,
    )
    kind = _METHODS[check_choice("method", method, tuple(_METHODS))]
    runner = kind(most_draws(draws, chains, ess), chains, tune, cores, progressbar, client, ess)
    specs = _describe(data, options)

    saved = Checkpoint(checkpoint, checkpoint_interval, random_seed)
    runs = saved.resume(specs, options, chains, method)
    if runs is None:
        seeds = _seeds(random_seed, len(specs))
        runs = [runner.begin(spec, seed) for spec, seed in zip(specs, seeds, strict=True)]
    result = Fit(runner.sample(runs, saved.write, saved.interval))
    if progressbar:
        print(result)
    return warned(result, ess)


def fit_mle(
    data: xr.DataArray | ArrayLike,
    covariates: object = None,
    intercept: bool = True,
    family: str = "normal",
    padding: float | str = "auto",
    *,
    fixed: Mapping[str, object] | None = None,
    nu: float | str = "auto",
    n_modes: int | None = None,
    init: str = "stationary",
    random_seed: Seed = None,
    threshold: float | None = None,
    static: bool | str = "auto",
    neighbours: int | None = None,
    order: int = 1,
    drift: object = "constant",
    formula: str | None = None,
    offset: object = None,
    trials: object = None,
    hurdle: str = "shared",
    link: str = "auto",
) -> MLEFit:
    """Estimate the default model's parameters by maximum likelihood.

    The likelihood is that of `fit`. It is maximised directly for Gaussian stations or rows, and for
    a complete Gaussian grid with ``padding=0``. With gaps, padding, censoring, random effects or
    another family, the result comes from Newton steps on a Monte Carlo score, and says so. A link's
    ``bend`` keeps its prior, since its likelihood alone is often greatest at zero.

    Parameters
    ----------
    data, covariates, intercept, family, padding, fixed, nu, n_modes, init, random_seed, threshold
        As for `fit`.
    static, neighbours, order, drift, formula, offset, trials, hurdle, link
        As for `fit`.

    Returns
    -------
    MLEFit
    """
    options = ModelOptions(
        family=family,
        threshold=threshold,
        link=link,
        hurdle=hurdle,
        covariates=covariates,
        intercept=intercept,
        formula=formula,
        offset=offset,
        trials=trials,
        nu=nu,
        order=order,
        drift=drift,
        static=static,
        init=init,
        padding=padding,
        n_modes=n_modes,
        neighbours=neighbours,
        fixed=fixed,
    )
    specs, estimates = _describe(data, options), []
    for spec, seed in zip(specs, _seeds(random_seed, len(specs)), strict=True):
        rng = np.random.default_rng(seed)
        with serial_blas():
            start = find_start(spec, rng)
            estimates.append(estimates_at(start.model, maximum_likelihood(start, rng)))
    return joined_estimates(estimates)


def build_model(
    data: xr.DataArray | ArrayLike,
    covariates: object = None,
    intercept: bool = True,
    family: str = "normal",
    padding: float | str = "auto",
    priors: str | Mapping[str, object] = "auto",
    fixed: Mapping[str, object] | None = None,
    nu: float | str = "auto",
    n_modes: int | None = None,
    init: str = "stationary",
    *,
    threshold: float | None = None,
    static: bool | str = "auto",
    neighbours: int | None = None,
    order: int = 1,
    drift: object = "constant",
    formula: str | None = None,
    offset: object = None,
    trials: object = None,
    hurdle: str = "shared",
    link: str = "auto",
) -> pm.Model:
    """Return the model that `fit` samples, to inspect or extend.

    It has the same posterior, and starts at the same values. Gaps, padding and censored cells are
    free variables here, which ``pm.sample`` stores. With censored cells, it is far slower than
    `fit`.

    Parameters
    ----------
    data, covariates, intercept, family, padding, priors, fixed, nu, n_modes, init, threshold
        As for `fit`.
    static, neighbours, order, drift, formula, offset, trials, hurdle, link
        As for `fit`.

    Returns
    -------
    pm.Model
        With the variables of ``Fit.idata``'s posterior. The Gaussian layer is ``"w"``, over
        (time, y, x) with ascending axes and the padding last, over (time, station), or over rows.
        Under a drift that varies, it lies in the Lagrangian frame. A hurdle's presence has its own,
        and its names begin with ``presence_``.
    """
    options = ModelOptions(
        family=family,
        threshold=threshold,
        link=link,
        hurdle=hurdle,
        covariates=covariates,
        intercept=intercept,
        formula=formula,
        offset=offset,
        trials=trials,
        nu=nu,
        order=order,
        drift=drift,
        static=static,
        init=init,
        padding=padding,
        n_modes=n_modes,
        neighbours=neighbours,
        priors=read_priors(priors),
        fixed=fixed,
    )
    specs = _describe(data, options)
    with serial_blas():
        return to_pymc([find_start(spec, np.random.default_rng(0)) for spec in specs])
