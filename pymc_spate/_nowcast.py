"""Frames in, an ensemble out: the default model, fitted to the latest frames and run forward."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ._core import memory
from ._core.arguments import Seed, as_seed, check_choice, check_count, check_order
from ._core.jit import Array, Mask
from ._core.parallel import count_cores, serial_blas, using
from ._core.spectrum import MU_X, MU_Y
from ._core.velocity.resampling import cells_of, traced
from ._data.aliases import Times
from ._data.domain import Domain, grid_domain, padded_by
from ._data.echoes import Echoes
from ._data.notices import warn
from ._data.observations import Observations, observe
from ._data.screening import find_codes
from ._data.winds import read_drift
from ._inference.latent import LatentUpdates
from ._inference.start import pilot
from ._inference.start.on_basis import find_mode
from ._inference.start.trials import with_some_nugget
from ._model.likelihoods import FAMILIES
from ._model.model import build
from ._model.options import ModelOptions
from ._model.screening import data_warnings
from ._model.specification import Specification
from ._model.specify import check_threshold, held_drift, specify
from ._results.members import estimates_of, labelled_members
from ._results.model_posterior import ModelPosterior
from ._results.prediction import Predictor
from ._solvers.imputation import Schedule

# The latest frames: that give the flow, that give the parameters, and that the members start from.
_FLOW_FRAMES, _FIT_FRAMES, _STATE_FRAMES = 8, 5, 3
_ROUNDS, _WARM_ROUNDS = 8, 1
# The likelihood of a few frames is nearly all in the small scales. Left to itself, it can trade
# memory for damping, under which whole systems fade within a few steps.
_ZETA = 1e-3
_NU, _INERTIA = 0.5, 3.0  # of rain
_WANDER = 0.15  # the error of a drift that is taken to go on, as a share of its speed
# The solver's tolerance, per missing cell. A looser one leaves too little spread beyond the map.
_TOLERANCE = 0.015
_FEWEST_WET = 20


def nowcast(
    frames: xr.DataArray | ArrayLike,
    steps: int = 12,
    draws: int = 24,
    family: str = "tobit",
    random_seed: Seed = None,
    cores: int | None = None,
    *,
    previous: xr.DataArray | None = None,
    order: int = 2,
    drift: object = "varying",
    threshold: float | None = None,
) -> xr.DataArray:
    """Forecast the next frames as an ensemble, in one call.

    This is the model of `fit`, with second-order dynamics and a drift that varies over the map. It
    is approximate: the parameters are point estimates from the latest frames. The members differ in
    their noise, in their flow, and in what lies beyond the map or under a mask.

    Parameters
    ----------
    frames : DataArray or array, shape (time, y, x)
        At least two frames, in any order, of which the last eight are used. NaN marks a mask or a
        missing frame. Values are rain rates or amounts, or have the units ``"dBZ"`` or ``"dBR"``.
    steps : int
        Frames to forecast, a median time step apart.
    draws : int
        Members of the ensemble.
    family : {"tobit", "normal"}
        "normal" is for a field with no zeros, such as temperature.
    random_seed : int or numpy.random.Generator, optional
    cores : int, optional
        Number of threads. The result does not depend on it.
    previous : DataArray, optional
        The last result for this radar. The fit starts from its parameters, and is faster.
    order, drift
        As for `fit`.
    threshold : float, optional
        Values at or below this are dry, in the frames' unit. By default it is just under the least
        amount, and for decibels at least 6.3 dBZ.

    Returns
    -------
    DataArray
        Over ``("draw", time, y, x)``, labelled like ``frames`` and in their unit. It covers masked
        cells too. The coordinates ``mu_x``, ``mu_y``, ``mu_x_sd`` and ``mu_y_sd`` hold the flow, as
        in `Fit.drift`, and the attributes hold the other parameters. Dry frames give dry members.
    """
    data, rng = _read(frames), np.random.default_rng(as_seed(random_seed))
    shape = check_count("draws", draws), check_count("steps", steps), *data.values.shape[1:]
    censors = FAMILIES[check_choice("family", family, ("normal", "tobit"))].censors
    threshold, cores = check_threshold(threshold, family), count_cores(cores)
    known, latest = estimates_of(previous, data, family), _latest(data, _FLOW_FRAMES)
    memory.require(10.0 * math.prod(shape), f"A nowcast of {shape}", "Use fewer draws or steps.")
    times = data.clock.ahead(steps)
    find_codes(latest.ordered, "frames")  # while they are still in their own unit
    echoes = Echoes.of(latest.source, threshold) if censors else None
    if echoes is not None:
        latest = latest.with_values(echoes.to_amounts)
        if _is_dry(latest.values[-_FIT_FRAMES:] > echoes.floor):
            check_order(order, "stationary")
            read_drift(drift, latest)
            return labelled_members(np.full(shape, echoes.floor), data, times, echoes)
    with serial_blas(), using(cores):
        spec = _specify(latest, ModelOptions(family=family, order=order, drift=drift), echoes)
        if echoes is not None and _is_dry(
            spec.likelihood.exact
        ):  # the flow has taken it off the map
            return labelled_members(np.full(shape, echoes.floor), data, times, echoes)
        theta = _fit(spec, known, rng)
        members = _predictor(spec, theta, times, draws, rng).compute(cores)
    return labelled_members(members, data, times, echoes, spec, theta)


def _read(frames: xr.DataArray | ArrayLike) -> Observations:
    is_flat = getattr(frames, "ndim", 3) == 2 and not hasattr(frames, "columns")
    data = None if is_flat else observe(frames)
    if data is None or not data.on_grid or data.seen.any(axis=(1, 2)).sum() < 2:
        raise ValueError(
            "frames must be a grid over (time, y, x) with values in at least two frames, since one "
            "shows no motion. Give eight if you have them. For stations, use fit()."
        )
    return data


def _latest(data: Observations, count: int) -> Observations:
    """Return the last frames that have any values."""
    return data.at_frames(np.flatnonzero(data.seen.any(axis=(1, 2)))[-count:])


def _is_dry(wet: Mask) -> bool:
    """Say whether there is too little rain to fit."""
    if 0 < (count := int(wet.sum())) < _FEWEST_WET:
        warn(f"The last frames have only {count} wet values, too few to fit. The nowcast is dry.")
    return count < _FEWEST_WET


def _specify(data: Observations, options: ModelOptions, echoes: Echoes | None) -> Specification:
    """Return the model of the frames that are fitted, in their Lagrangian frame."""
    options = replace(options, static=False, fixed={"zeta": _ZETA}, nu="free")
    if echoes is not None:
        fixed = {"zeta": _ZETA, "inertia": _INERTIA} if options.order == 2 else options.fixed
        options = replace(options, fixed=fixed, nu=_NU, threshold=echoes.floor)
    spec = specify(data, options)
    for message in data_warnings(spec):
        warn(message)
    spec = spec.in_lagrangian_frame()
    if spec.field.velocity_field is not None:
        held = {name: np.array([value]) for name, value in held_drift(spec).items()}
        spec = replace(spec, fixed=spec.fixed | held)
    return spec.on(_latest(spec.observations, _FIT_FRAMES))


def _fit(spec: Specification, known: dict[str, float], rng: np.random.Generator) -> Array:
    """Return natural parameters near the mode, starting from any that are ``known``."""
    inner, is_warm = grid_domain(spec.observations), known.keys() >= {*spec.labels}
    if is_warm:
        degrees = np.array([parameter.degree for parameter in spec.parameters])
        natural = np.array([spec.fixed.get(name, [known[name]])[0] for name in spec.labels])
        theta = natural / spec.likelihood.unit(known) ** degrees
    else:
        _, theta = pilot(spec, inner)
    domain = padded_by(inner, 1.5 * np.abs(theta[[MU_Y, MU_X]]) + 10 * np.array(inner.spacing))
    rounds = _WARM_ROUNDS if is_warm else _ROUNDS
    start = find_mode(build(spec, domain), with_some_nugget(theta, spec), rng, rounds)
    return start.model.values(start.z)[0]


def _open_domain(spec: Specification, theta: Array, lead: float) -> Domain:
    """Return a domain on which nothing that leaves the map comes back within so many steps."""
    inner = grid_domain(spec.observations)
    cell, sides = np.array(inner.spacing), np.array(inner.inner)
    travel = lead * np.abs(theta[[MU_Y, MU_X]]) / cell
    if (velocity_field := spec.field.velocity_field) is not None:
        origins = traced(velocity_field.velocity, cells_of(inner.inner), -lead)
        beyond = np.maximum(-origins.min(axis=1), origins.max(axis=1) - sides + 1)
        travel = np.maximum(beyond, 0) + 2 * lead * velocity_field.wander_sd
    return padded_by(inner, (travel + np.maximum(sides / 8, 8)) * cell)


def _predictor(
    spec: Specification, theta: Array, times: Times, draws: int, rng: np.random.Generator
) -> Predictor:
    """Return what draws the members, each given the last frames."""
    data = _latest(spec.observations, _STATE_FRAMES)
    if data.lagrangian is not None:
        velocity_field = replace(data.lagrangian.velocity_field, wander=_WANDER)
        data = replace(data, lagrangian=replace(data.lagrangian, velocity_field=velocity_field))
    ahead = data.clock.steps(times)
    fitted = build(spec, _open_domain(spec, theta, ahead[-1] - data.steps[-1]))
    solver = fitted.solver.on(data)
    model = replace(fitted, spec=spec.on(data), solver=solver, reference=theta)
    schedule = Schedule(long=40, short=8, tolerance=_TOLERANCE * math.sqrt(solver.missing.sum()))
    posterior = ModelPosterior(model, theta[None], LatentUpdates(schedule))
    return Predictor(
        posterior,
        solver.locations(ahead, data.values.shape[1:], None, False),
        posterior.without_covariates(),
        "observation",
        draws=np.zeros(draws, int),
        entropy=int(rng.integers(2**63)),
    )
