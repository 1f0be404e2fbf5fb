"""Draws as ArviZ groups, as a table with units, and as warnings in plain words."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from .._core.jit import Array
from .._core.spectrum import stationary_variances
from .chain import STATS
from .priors import ALPHA, BETA, MU_X, MU_Y, NAMES, RHO0, ZETA
from .problem import Problem
from .run import Run

MAX_R_HAT, LEAST_ESS = 1.05, 100


class ConvergenceWarning(UserWarning):
    """The draws may not represent the posterior."""


def reported(problem: Problem) -> dict[str, int]:
    """Return the label and position of each parameter that the model has."""
    dataset = problem.dataset
    absent = {"lam": not dataset.is_tobit, "intercept": not dataset.settings.intercept}
    slots = {name: slot for slot, name in enumerate(NAMES) if not absent.get(name)}
    return slots | {f"beta[{name}]": BETA + i for i, name in enumerate(dataset.covariates)}


def units(problem: Problem) -> dict[str, str]:
    """Return the unit of each parameter and derived quantity."""
    data = problem.dataset.observations
    length, value = data.length_unit, str(data.source.attrs.get("units", "value"))
    value = f"{value}^(1/lam)" if problem.dataset.is_tobit else value
    squared = f"({value})^2" if any(sign in value for sign in "^/ ") else f"{value}^2"
    step = f"step ({data.clock.describe()})"
    speed = f"{length}/{step}"
    table = {"rho0": length, "sigma2": f"{squared}/{step}", "zeta": f"1/{step}"}
    table |= {"rho1": f"{length}/sqrt({step})", "gamma": "ratio", "alpha": "rad from x toward y"}
    table |= {"mu_x": speed, "mu_y": speed, "tau2": squared, "lam": "power", "intercept": value}
    for name, covariate in problem.dataset.covariates.items():
        table[f"beta[{name}]"] = f"{value}/{covariate.attrs.get('units', name)}"
    return table | {
        "field_sd": value,
        "range": length,
        "memory_time": f"steps ({data.clock.describe()})",
        "drift_speed": speed,
        "drift_direction": "degrees clockwise from +y (north), toward",
    }


def unwrapped(angles: Array, period: float, lowest: float) -> Array:
    """Put angles in the window around their circular mean, with that at or above ``lowest``."""
    centre = np.angle(np.exp(2j * np.pi * angles / period).sum()) * period / (2 * np.pi)
    centre = (centre - lowest) % period + lowest
    return angles - period * np.round((angles - centre) / period)


def to_groups(run: Run) -> dict[str, xr.Dataset]:
    """Return the posterior, the sampler's statistics and the data."""
    problem, draws, dims = run.problem, run.draws.copy(), ("chain", "draw")
    if problem.priors.each[ALPHA].family == "normal":
        draws[..., ALPHA] = unwrapped(draws[..., ALPHA], np.pi, -np.pi / 4)
    # Over whole steps, a drift of one domain length is no drift. Report the copy nearest zero.
    steps, domain = problem.dataset.observations.steps, problem.domain
    for slot, count, cell in zip((MU_Y, MU_X), domain.shape, domain.spacing, strict=True):
        if problem.priors.each[slot].family == "normal" and (steps == steps.round()).all():
            draws[..., slot] = unwrapped(draws[..., slot], count * cell, -count * cell / 2)
    coords = {dim: np.arange(n) for dim, n in zip(dims, draws.shape, strict=False)}
    unit = units(problem)
    posterior = xr.Dataset(
        {
            name: (dims, draws[..., slot], {"units": unit[name]})
            for name, slot in reported(problem).items()
            if slot < BETA
        },
        coords,
        {"inference_library": "pymc_spate", "tuning_steps": run.plan.tune},
    )
    if problem.dataset.covariates:
        posterior["beta"] = ((*dims, "covariate"), draws[..., BETA:])
        posterior.coords["covariate"] = list(problem.dataset.covariates)
    kinds: dict[str, type] = {"n_steps": int, "diverging": bool}
    stats: dict[str, Any] = {
        name: (dims, run.stats[..., i].astype(kinds.get(name, float)))
        for i, name in enumerate(STATS)
    }
    source = problem.dataset.observations.source
    return {
        "posterior": posterior,
        "sample_stats": xr.Dataset(stats, coords),
        "observed_data": source.to_dataset(name=data_name(source)),
    }


def data_name(source: xr.DataArray) -> str:
    """Return the name that results about some data go by."""
    taken = source.name is None or source.name in source.coords
    return "observed" if taken else str(source.name)


def parameter_draws(problem: Problem, posterior: xr.Dataset) -> Array:
    """Return a posterior as one array, shape (chain, draw, parameter)."""
    draws = np.empty((posterior.sizes["chain"], posterior.sizes["draw"], len(problem.priors.each)))
    for slot, name in enumerate(NAMES):
        known = name in reported(problem)
        draws[..., slot] = posterior[name].values if known else problem.priors.each[slot].a
    if problem.dataset.covariates:
        draws[..., BETA:] = posterior["beta"].values
    return draws


def derived(problem: Problem, draws: Array) -> dict[str, Array]:
    """Return quantities that are easier to judge than the draws, shape (..., parameter)."""
    nu, basis = problem.dataset.settings.nu, problem.basis.reduced
    flat = np.ascontiguousarray(draws.reshape(-1, draws.shape[-1]))
    variance = np.array([stationary_variances(theta, nu, basis)[1].sum() for theta in flat])
    bearing = np.degrees(np.arctan2(draws[..., MU_X], draws[..., MU_Y]))
    with np.errstate(divide="ignore"):
        return {
            "field_sd": np.sqrt(variance).reshape(draws.shape[:-1]),
            "range": np.sqrt(8 * nu) * draws[..., RHO0],
            "memory_time": 1 / draws[..., ZETA],
            "drift_speed": np.hypot(draws[..., MU_X], draws[..., MU_Y]),
            "drift_direction": unwrapped(bearing, 360.0, 0.0),
        }


def _mixing(values: Array) -> tuple[float, float]:
    """Return the bulk effective sample size and R-hat of (chain, draw) values."""
    half = values.shape[1] // 2
    if half < 4 or not np.isfinite(values).all() or np.ptp(values) == 0:
        return np.nan, np.nan
    chains = values if len(values) > 1 else values[0, : 2 * half].reshape(2, half)
    scaled = (chains - chains.mean()) / chains.std()  # ArviZ takes tiny values for constants
    return float(az.ess(scaled)), float(az.rhat(scaled))


def summary(problem: Problem, draws: Array) -> pd.DataFrame:
    """Return the table of `Fit.summary`."""
    columns = {name: draws[..., slot] for name, slot in reported(problem).items()}
    unit, rows = units(problem), {}
    for name, values in (columns | derived(problem, draws)).items():
        constant = (values == values.flat[0]).all()
        quantiles = [values.flat[0]] * 3 if constant else np.quantile(values, [0.025, 0.5, 0.975])
        mean, sd = (values.flat[0], 0.0) if constant else (values.mean(), values.std())
        ess, r_hat = _mixing(values)
        rows[name] = (mean, sd, *quantiles, np.round(ess), np.round(r_hat, 3), unit[name])
    names = ["mean", "sd", "q2.5", "median", "q97.5", "ess_bulk", "r_hat", "unit"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=names)


def doubts(problem: Problem, draws: Array, diverging: Any) -> Iterator[ConvergenceWarning]:
    """Yield a warning if the chains disagree, are too short, or often went astray."""
    free = {n: slot for n, slot in reported(problem).items() if slot in problem.coordinates.free}
    mixing = {name: _mixing(draws[..., slot]) for name, slot in free.items()}
    poor = [
        n for n, (ess, r_hat) in mixing.items() if not (ess >= LEAST_ESS and r_hat <= MAX_R_HAT)
    ]
    if poor:
        ess, r_hat = np.array([mixing[name] for name in poor]).T
        yield ConvergenceWarning(
            f"The chains have not converged for {', '.join(poor)}: R-hat is up to "
            f"{r_hat.max():.3f} (should be below {MAX_R_HAT}), and there are as few as "
            f"{ess.min():.0f} effective draws (should be over {LEAST_ESS}). Do not rely on these "
            "estimates yet. Draw more with fit.extend(), or fix what the data cannot determine."
        )
    if np.mean(diverging) > 0.01:
        yield ConvergenceWarning(
            f"{np.mean(diverging):.0%} of the sampler's trajectories went astray, so part of the "
            "posterior may be missed. The data probably says little about some parameter: fix it, "
            "or give it a narrower prior."
        )
