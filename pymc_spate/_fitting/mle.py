"""Maximum likelihood for the default model."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._core.arguments import as_seed
from .._core.jit import Array
from . import geometry, hmc, report
from .api import prepare
from .parallel import serial_blas
from .posterior import Conditional, update_unseen
from .priors import ALPHA, LAM
from .start import Start, find_start

_IMPUTATIONS = (40, 80, 400)


@dataclass(frozen=True)
class MLEFit:
    """Maximum-likelihood estimates, in the units of `Fit`.

    Attributes
    ----------
    estimates, standard_errors, units : Series
        By parameter. Standard errors come from the observed information, and are zero if fixed.
    covariance : DataFrame
        Of the estimates.
    loglik : float
        The maximum. It is NaN if cells were imputed, since the likelihood is then an integral.
    exact : bool
        False if cells were imputed. The estimates then carry ``monte_carlo_errors``.
    monte_carlo_errors : Series
        Zero when exact.
    """

    estimates: pd.Series
    standard_errors: pd.Series
    units: pd.Series
    covariance: pd.DataFrame
    loglik: float
    exact: bool
    monte_carlo_errors: pd.Series

    def summary(self) -> pd.DataFrame:
        """Return the estimates, their errors and their units as one table."""
        columns = {"estimate": self.estimates, "se": self.standard_errors}
        columns |= {} if self.exact else {"monte_carlo_error": self.monte_carlo_errors}
        return pd.DataFrame(columns | {"unit": self.units})

    def __repr__(self) -> str:
        head = f"log-likelihood {self.loglik:.6f}" if self.exact else "by Monte Carlo"
        return f"Maximum likelihood, {head}\n{self.summary().to_string()}"


def fit_mle(
    data: xr.DataArray | ArrayLike,
    covariates: Any = None,
    intercept: bool = True,
    family: str = "normal",
    padding: float | str = "auto",
    *,
    fixed: Mapping[str, Any] | None = None,
    nu: float = 1,
    n_modes: int | None = None,
    init: str = "stationary",
    random_seed: Any = None,
) -> MLEFit:
    """Estimate the default model's parameters by maximum likelihood.

    The result is exact for Gaussian stations, and for a complete Gaussian grid with ``padding=0``.
    With gaps, padding or censoring it comes from Newton steps on a Monte Carlo score, and says so.

    Parameters
    ----------
    data, covariates, intercept, family, padding, fixed, nu, n_modes, init, random_seed
        As for `fit`.

    Returns
    -------
    MLEFit
    """
    dataset = prepare(
        data, covariates, intercept, family, padding, "auto", fixed, nu, n_modes, init
    )
    rng = np.random.default_rng(as_seed(random_seed))
    with serial_blas():
        start = find_start(dataset, rng)
        problem, size = start.problem, len(start.z)
        if problem.is_complete:
            target = start.target(with_prior=False)
            z, loglik, _ = hmc.maximise(target, start.z, tolerance=1e-5, rounds=20)
            information, noise = hmc.refined_curvature(target, z), np.zeros((size, size))
            if dataset.is_tobit:
                loglik -= dataset.seen.sum() * dataset.log_typical
        else:
            z, information, noise = _monte_carlo_newton(start, rng)
            loglik = math.nan
    (natural, _), (slopes, _), _, _ = problem.coordinates.evaluate(z)
    if problem.priors.each[ALPHA].family != "fixed":
        natural[ALPHA] = report.unwrapped(natural[ALPHA : ALPHA + 1], np.pi, -np.pi / 4)[0]
    slots = report.reported(problem)
    names, slopes = list(slots), slopes[:, list(slots.values())]
    factor = hmc.whitening(information)
    spread = slopes.T @ factor @ factor.T
    covariance = spread @ slopes
    # Where the likelihood is flat or a parameter is at its bound, there is no standard error.
    strengths, directions = np.linalg.eigh(factor.T @ information @ factor)
    loose = np.square(slopes.T @ factor @ directions[:, strengths < 0.9]).sum(axis=1)
    unknown = loose > 0.3 * np.diag(covariance)
    covariance[unknown], covariance[:, unknown] = np.nan, np.nan
    if unknown.any():
        warnings.warn(
            f"The likelihood has no clear maximum in {np.array(names)[unknown].tolist()}, so they "
            "have no standard error. Fix them, or use fit, whose priors settle this.",
            report.ConvergenceWarning,
            stacklevel=2,
        )
    for warning in geometry.shortfalls(problem, natural):
        warnings.warn(warning, stacklevel=2)
    return MLEFit(
        pd.Series(natural[list(slots.values())], names),
        pd.Series(np.sqrt(np.diag(covariance)), names),
        pd.Series(report.units(problem))[names],
        pd.DataFrame(covariance, names, names),
        float(loglik),
        problem.is_complete,
        pd.Series(np.sqrt(np.diag(spread @ noise @ spread.T)), names),
    )


def _monte_carlo_newton(start: Start, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Return the estimate, the observed information, and the Monte Carlo covariance of the score.

    The score is the mean of the completed data's. The information is the mean of theirs, less the
    variance of their score (Louis, 1982).
    """
    problem, z, values = start.problem, start.z, start.values
    assert values is not None
    schedule = replace(start.schedule, long=2 * start.schedule.long)
    for count in _IMPUTATIONS:
        theta, scores, curvatures = problem.coordinates.values(z)[1], [], []
        for i in range(-5, count):
            values = update_unseen(problem, schedule, theta, values, True, rng)
            target = Conditional(problem, values, theta[LAM], with_prior=False)
            scores += [target(z)[1]] * (i >= 0)
            if i % (count // 4) == 0:
                curvatures.append(hmc.refined_curvature(target, z))
        complete = np.mean(curvatures, axis=0)
        information = complete - np.atleast_2d(np.cov(np.transpose(scores)))
        # A little of the complete information keeps the step short while the estimate is noisy.
        factor = hmc.whitening(information + complete * 4 / count)
        step = factor @ factor.T @ np.mean(scores, axis=0)
        z = z + step / max(1.0, np.abs(step).max(initial=0.0))
        values = target.values_at(problem.coordinates.values(z)[1, LAM])
    batches = np.reshape(scores, (20, -1, len(z))).mean(axis=1)
    return z, information, np.atleast_2d(np.cov(batches.T)) / len(batches)
