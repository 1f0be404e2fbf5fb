"""A run as a tree of groups, and back. docs/format.md describes the layout."""

from __future__ import annotations

import hashlib
import json
import os
from contextlib import suppress
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from .._core.jit import Array
from .._data.clock import Clock, elapsed
from .._data.domain import Domain
from .._data.labels import Projection
from .._data.observations import observe
from . import custom, report, treefile
from .chain import STATS, ChainState, Plan
from .posterior import Schedule
from .priors import CustomPrior, Prior, PriorSet
from .problem import Dataset, Problem
from .run import Run
from .settings import Settings

FORMAT, VERSION = "pymc_spate fit", 1
_PRIVATE = "spate_"
# Names for the axes of a chain's arrays. An array that is not listed has its axes numbered.
_STATE_DIMS = {
    "z": ("coordinate",),
    "unseen": ("cell",),
    "factor": ("coordinate", "direction"),
    "curvatures": ("window", "coordinate", "direction"),
    "path": ("update", "coordinate"),
}


def _plain(value: Any) -> Any:
    """Turn NumPy's numbers into ones that JSON has."""
    return value.tolist()


def _build(kind: Any, record: dict[str, Any]) -> Any:
    """Build a record of the sampler. Fields that an older file lacks take their defaults."""
    return kind(**{own.name: record[own.name] for own in fields(kind) if own.name in record})


def _describe_states(states: tuple[ChainState, ...]) -> tuple[xr.Dataset, list[dict[str, Any]]]:
    """Split the chains' states into arrays over ``chain``, and what is left for JSON."""
    arrays, rest = {}, [asdict(state) for state in states]
    for name, first in list(rest[0].items()):
        if isinstance(first, np.ndarray | np.number | int | float):
            dims = _STATE_DIMS.get(name) or [f"{name}_{i}" for i in range(np.ndim(first))]
            arrays[name] = (("chain", *dims), np.array([own.pop(name) for own in rest]))
    return xr.Dataset(arrays), rest


def _describe_custom(prior: CustomPrior) -> dict[str, Any]:
    if isinstance(prior.logp, _Unavailable):
        return prior.logp.record
    recipe = prior.logp.recipe if isinstance(prior.logp, custom.Density) else None
    text = getattr(prior.logp, "__qualname__", None) or str(prior.logp)
    if recipe is None and prior.typical:  # a few of its values tell it from others of its name
        points = [np.multiply(prior.typical, 1 + step) + step for step in (0.0, 0.1, -0.03)]
        text += f", with log densities {', '.join(f'{prior.logp(x):.6g}' for x in points)}"
    record = {"lower": prior.lower, "upper": prior.upper, "typical": prior.typical}
    return record | {"recipe": recipe, "text": text}


class _Unavailable:
    """Stands for a prior that a file could only name. Predictions do not need it."""

    def __init__(self, record: dict[str, Any]) -> None:
        self.record = record

    def __call__(self, x: Array) -> float:
        raise ValueError(
            f"This fit has a prior ({self.record['text']}) that a file can name but not hold, so "
            "it cannot be extended after loading. Call fit with the original arguments, more "
            "draws, and checkpoint= set to the file."
        )


def require_priors(problem: Problem) -> None:
    """Raise if a loaded problem lacks a prior that sampling needs."""
    for prior in problem.priors.custom.values():
        if isinstance(prior.logp, _Unavailable):
            prior.logp(np.empty(0))


def _restore_custom(record: dict[str, Any]) -> CustomPrior:
    typical = record["typical"] and tuple(record["typical"])
    logp: Any = _Unavailable(record)
    if record["recipe"] is not None:
        # Should a later PyMC build the distribution differently, the draws are still worth having.
        with suppress(TypeError, ValueError, AttributeError):
            logp = custom.Density(custom.rebuild(record["recipe"]), len(typical))
            logp.recipe = record["recipe"]
    return CustomPrior(logp, record["lower"], record["upper"], typical)


def _describe_settings(settings: Settings) -> dict[str, Any]:
    plain = ("family", "intercept", "padding", "base", "nu", "n_modes", "init")
    return {name: getattr(settings, name) for name in plain} | {
        "fixed": {name: value.tolist() for name, value in settings.fixed.items()},
        "custom": {name: _describe_custom(prior) for name, prior in settings.custom.items()},
    }


def fingerprint(dataset: Dataset) -> dict[str, str]:
    """Return digests of the data and of the settings, to tell whether a checkpoint is theirs."""
    data, digest = dataset.observations, hashlib.sha256()
    times = elapsed(data.clock.times, data.clock.times[0])
    for array in (np.nan_to_num(data.values), dataset.seen, data.x, data.y, times):
        digest.update(np.ascontiguousarray(array).data)
    digest.update(np.nan_to_num(dataset.design).tobytes())
    first = data.clock.times[0]
    first = first.astype("datetime64[ns]") if isinstance(first, np.datetime64) else first
    digest.update(f"{first} {list(dataset.covariates)}".encode())
    settings = json.dumps(_describe_settings(dataset.settings), default=_plain)
    settings = json.dumps(json.loads(settings, parse_int=float), sort_keys=True)  # 2 is 2.0
    return {"data": digest.hexdigest(), "settings": hashlib.sha256(settings.encode()).hexdigest()}


def write(
    path: str | os.PathLike[str], run: Run, groups: dict[str, xr.Dataset], seed: int | None = None
) -> None:
    """Save a run, with the ArviZ groups made from it and the seed that it started from."""
    problem = run.problem
    dataset, data = problem.dataset, problem.dataset.observations
    sampler, chains = _describe_states(run.states)
    model = {
        "settings": _describe_settings(dataset.settings),
        "priors": [asdict(prior) for prior in problem.priors.each],
        "anisotropy": problem.priors.anisotropy,
        "domain": asdict(problem.domain),
        "n_modes": problem.n_modes,
        "step": data.clock.step,
        "data_name": None if data.source.name is None else str(data.source.name),
        "covariates": list(dataset.covariates),
        "guide": None if problem.guide is None else problem.guide.tolist(),
        "plan": asdict(run.plan),
        "chains": chains,
        "seed": seed,
    }
    tree = groups | {"observed_data": data.source.to_dataset(name=report.data_name(data.source))}
    tree[_PRIVATE + "sampler"] = sampler
    for i, covariate in enumerate(dataset.covariates.values()):
        tree[f"{_PRIVATE}covariate_{i}"] = covariate.to_dataset(name="values")
    attrs = {
        "format": FORMAT,
        "format_version": VERSION,
        "model": json.dumps(model, default=_plain),
    }
    treefile.write(path, tree, attrs)


def read(path: str | os.PathLike[str]) -> tuple[Run, dict[str, xr.Dataset], int | None]:
    """Return a saved run, its ArviZ groups and its seed."""

    def accept(attrs: dict[str, Any]) -> None:
        version = attrs.get("format_version")
        if str(attrs.get("format")) != FORMAT or not isinstance(version, int | np.integer):
            raise ValueError(f"{path} is not a pymc_spate fit. Pass a file that Fit.save wrote.")
        if version > VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this release reads up to {VERSION}. "
                "Upgrade pymc_spate."
            )

    tree, attrs = treefile.read(path, accept)
    try:
        model = json.loads(attrs["model"])
        run, seed = _restore_run(_restore_problem(model, tree), model, tree), model["seed"]
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is a damaged fit ({error!r}). Use another copy.") from error
    return run, {name: g for name, g in tree.items() if not name.startswith(_PRIVATE)}, seed


def _restore_problem(model: dict[str, Any], tree: dict[str, xr.Dataset]) -> Problem:
    record, box = model["settings"], model["domain"]
    fixed = {name: np.array(value) for name, value in record["fixed"].items()}
    own = {name: _restore_custom(prior) for name, prior in record["custom"].items()}
    settings = Settings(**(record | {"fixed": fixed, "custom": own}))
    projection = box["projection"] and Projection(**box["projection"])
    sizes: list[Any] = [tuple(box[key]) for key in ("shape", "spacing", "inner", "origin")]
    (source,) = tree["observed_data"].data_vars.values()
    data = observe(source.rename(model["data_name"]), projection)
    data = replace(data, clock=Clock(data.clock.times, model["step"]))
    covariates = {
        name: tree[f"{_PRIVATE}covariate_{i}"]["values"].rename(name)
        for i, name in enumerate(model["covariates"])
    }
    priors = PriorSet(tuple(Prior(**prior) for prior in model["priors"]), model["anisotropy"], own)
    guide = None if model["guide"] is None else np.array(model["guide"])
    domain = Domain(sizes[0], sizes[1], sizes[2], sizes[3], projection)
    return Problem(Dataset(data, covariates, settings), domain, model["n_modes"], priors, guide)


def _restore_run(problem: Problem, model: dict[str, Any], tree: dict[str, xr.Dataset]) -> Run:
    sampler, states = tree[_PRIVATE + "sampler"], []
    for chain, rest in enumerate(model["chains"]):
        parts = {str(name): array.values[chain] for name, array in sampler.items()}
        states.append(
            _build(ChainState, rest | {n: x if x.ndim else x.item() for n, x in parts.items()})
        )
    sampled = tree["sample_stats"]
    absent = xr.zeros_like(sampled["diverging"], float) + np.nan
    stats = np.stack([sampled.get(name, absent).values.astype(float) for name in STATS], axis=-1)
    plan = _build(Plan, model["plan"] | {"schedule": _build(Schedule, model["plan"]["schedule"])})
    return Run(
        problem, plan, tuple(states), report.parameter_draws(problem, tree["posterior"]), stats
    )
