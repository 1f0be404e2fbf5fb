"""Chains and their model as a tree of groups, and back."""

import json
import os
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from ..._core.jit import Array
from ..._core.vecchia.likelihood import Neighbourhood
from ..._core.vecchia.table import NAMES
from ..._core.velocity.field import VelocityField
from ..._data import projection as maps
from ..._data.domain import Domain
from ..._data.formulas import Formula, parse
from ..._data.labels import Labels
from ..._data.observations import arrange
from ..._inference.chain import STATS, ChainState, Sampler
from ..._inference.importance import Resampled
from ..._inference.imputation import Schedule
from ..._inference.joint_move import JointMoveSettings
from ..._inference.laplace import GaussianSampler
from ..._inference.mcmc import Chains
from ..._inference.skew import Skewed
from ..._model.hurdle import PARTS, PREFIX, part_of, whole_of
from ..._model.model import Model
from ..._model.priors import JointPrior, Prior, UserPrior
from ..._model.specification import Specification
from ..._model.terms import Terms
from ..._pymc.priors import PyMCDensity, rebuild
from ..._solvers import Solver, Spectral, VecchiaSolver, spectral_support
from ..groups import as_group, groups_of_part, parameter_draws
from . import files, migration
from .encoding import from_json, to_json

FORMAT, VERSION = "pymc_spate fit", 9
_PRIVATE = "spate_"
# Names for the axes of a chain's arrays. An array that is not listed has its axes numbered.
_STATE_DIMS = {
    "z": ("coordinate",),
    "unseen": ("cell",),
    "factor": ("coordinate", "direction"),
    "curvatures": ("window", "coordinate", "direction"),
    "path": ("update", "coordinate"),
}
_CURRENT_DIMS = {"velocity": ("axis", "row", "column"), "factor": ("normal", "axis", "ky", "kx")}


def write(
    path: str | os.PathLike[str],
    runs: tuple[Chains, ...],
    groups: dict[str, xr.Dataset],
    seed: int | None = None,
) -> None:
    """Save chains, with the ArviZ groups made from them and the seed that they started from.

    Of two ``runs``, the first is that of a hurdle's presence.
    """
    record, tree = _stored(runs[-1])
    for run in runs[:-1]:
        record["presence"], own = _stored(run)
        tree |= {name.replace(_PRIVATE, _PRIVATE + PREFIX): group for name, group in own.items()}
    specs = [run.sampler.model.spec for run in runs]
    source = (whole_of(*specs) if len(runs) > 1 else specs[0]).observations.source
    attrs = {"format": FORMAT, "format_version": VERSION, "model": to_json(record | {"seed": seed})}
    files.write(path, groups | {"observed_data": as_group(source)} | tree, attrs)


def _stored(run: Chains) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """Return the record of some chains, and their private groups."""
    model, (sampler, chains) = run.sampler.model, _describe_states(run.states)
    spec, data, labels = model.spec, model.spec.observations, model.spec.labels
    record = {
        "settings": describe(spec),
        "priors": dict(zip(labels, map(asdict, model.priors.each), strict=True)),
        "anisotropy": model.priors.anisotropy,
        "domain": asdict(model.solver.domain),
        **_describe_support(model.solver),
        "slow_drift": spec.slow_drift,
        "labels": asdict(data.labels),
        "step": data.clock.step,
        "data_name": data.source.name,
        "covariates": list(spec.covariates),
        "coding": _coding(spec),
        "formula_as_in_r": spec.terms.formula is None or spec.terms.formula.syntax.as_in_r,
        "guide": None
        if model.reference is None
        else dict(zip(labels, model.reference, strict=True)),
        "plan": {"tune": run.sampler.tune, "schedule": asdict(run.sampler.schedule)},
        "laplace": run.sampler.check if isinstance(run.sampler, GaussianSampler) else None,
        "shape": _describe_shape(run.sampler),
        "carried": run.sampler.carried and run.sampler.carried._asdict(),
        "current": spec.velocity_field
        and {"mean": spec.velocity_field.mean, "span": spec.velocity_field.span},
        "chains": chains,
    }
    tree = {_PRIVATE + "sampler": sampler}
    # The posterior has angles and drifts moved by whole periods, which cannot be undone exactly.
    tree[_PRIVATE + "draws"] = xr.Dataset({"values": (("chain", "draw", "parameter"), run.draws)})
    for i, covariate in enumerate(spec.covariates.values()):
        tree[f"{_PRIVATE}covariate_{i}"] = as_group(covariate.rename("values"))
    if (velocity_field := spec.velocity_field) is not None:
        arrays = {
            name: (dims, getattr(velocity_field, name)) for name, dims in _CURRENT_DIMS.items()
        }
        tree[_PRIVATE + "current"] = xr.Dataset(arrays)
    return record, tree


def read(
    path: str | os.PathLike[str],
) -> tuple[tuple[Chains, ...], dict[str, xr.Dataset], int | None, int]:
    """Return saved chains, their ArviZ groups, their seed and the file's format version."""

    def accept(attrs: dict[str, Any]) -> None:
        version = attrs.get("format_version")
        if str(attrs.get("format")) != FORMAT or not isinstance(version, int | np.integer):
            raise ValueError(f"{path} is not a pymc_spate fit. Pass a file that Fit.save wrote.")
        if version > VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this release reads up to {VERSION}. "
                "Upgrade pymc_spate."
            )

    tree, attrs = files.read(path, accept)
    try:
        record = json.loads(attrs["model"])
        if attrs["format_version"] == 1:
            record, tree = migration.from_format_1(record, tree)
        if attrs["format_version"] <= 2:
            record = migration.from_format_2(record, tree)
        if attrs["format_version"] <= 3:
            record = migration.from_format_3(record)
        if attrs["format_version"] <= 4:
            record = migration.from_format_4(record)
        if attrs["format_version"] <= 5:
            record = migration.from_format_5(record)
        if attrs["format_version"] <= 6:
            record = migration.from_format_6(record)
        if attrs["format_version"] <= 7:
            record = migration.from_format_7(record)
        if attrs["format_version"] <= 8:
            record = migration.from_format_8(record)
        runs, seed = tuple(_restore(*own) for own in _parts(record, tree)), record["seed"]
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is a damaged fit ({error!r}). Use another copy.") from error
    for message in migration.cut_priors(runs[-1].sampler.model):
        warnings.warn(f"{path}: {message}", stacklevel=3)
    groups = {name: group for name, group in tree.items() if not name.startswith(_PRIVATE)}
    return runs, groups, seed, int(attrs["format_version"])


def _parts(record: dict[str, Any], tree: dict[str, xr.Dataset]) -> Iterator[tuple[Any, Any]]:
    """Yield a fit's record and groups, or those that each part of a hurdle would have alone."""
    if "presence" not in record:
        yield record, tree
        return
    (source,) = tree["observed_data"].data_vars.values()
    private = {name.replace(PREFIX, ""): own for name, own in tree.items() if PREFIX in name}
    for part, own, groups in zip(PARTS, (record["presence"], record), (private, tree), strict=True):
        yield own, groups | groups_of_part(tree, part, part_of(source, part))


def _restore(record: dict[str, Any], tree: dict[str, xr.Dataset]) -> Chains:
    return _restore_chains(_restore_model(record, tree), record, tree)


def describe(spec: Specification) -> dict[str, Any]:
    """Return all but the data of a specification."""
    plain = (
        "intercept",
        "padding",
        "nu",
        "n_modes",
        "init",
        "fixed",
        "threshold",
        "static",
        "neighbours",
        "order",
        "drift",
        "link_centre",
        "is_spatial",
    )
    return {name: getattr(spec, name) for name in plain} | {
        "family": spec.family_name,
        "base": spec.base_priors,
        "formula": spec.terms.formula and spec.terms.formula.syntax.text,
        "offset": spec.terms.offset,
        "trials": spec.terms.trials,
        "custom": {name: _describe_prior(prior) for name, prior in spec.user_priors.items()},
    }


def _coding(spec: Specification) -> dict[str, list[float]]:
    """Return two numbers for each of a formula's columns, which tell whether it has changed."""
    if spec.terms.formula is None:
        return {}
    columns = spec.unmoved_design[:, spec.observations.on_map.seen]
    waves = np.sin(np.arange(columns.shape[1]) + 1.0)
    figures = np.column_stack([np.linalg.norm(columns, axis=1), columns @ waves])
    return dict(zip(spec.terms.formula.columns, figures.tolist(), strict=True))


def _check_coding(spec: Specification, saved: dict[str, list[float]]) -> None:
    """Refuse a formula that no longer gives the columns that were fitted."""
    now = _coding(spec)
    if [*now] != [*saved] or not all(
        np.allclose(own, saved[name], 0.0, 1e-8 * own[0]) for name, own in now.items()
    ):
        raise ValueError("its formula gives other columns than those that were fitted")


def _describe_support(solver: Solver) -> dict[str, Any]:
    if isinstance(solver, Spectral):
        return {"n_modes": solver.n_modes, "plane": None}
    assert isinstance(solver, VecchiaSolver)
    reference = dict(zip(NAMES, solver.rule.reference, strict=True))
    return {"n_modes": None, "plane": {"guide": reference, "apart": solver.rule.apart}}


def _restore_support(spec: Specification, domain: Domain, record: dict[str, Any]) -> Solver:
    data, plane = spec.observations, record["plane"]
    if spec.neighbours is None:
        return spectral_support(data, domain, record["n_modes"], spec.nu, spec.init, spec.labels)
    reference = np.array([plane["guide"][name] for name in NAMES])
    return VecchiaSolver(
        data, domain, spec.labels, Neighbourhood(spec.neighbours, reference, plane["apart"])
    )


def _restore_model(record: dict[str, Any], tree: dict[str, xr.Dataset]) -> Model:
    settings, box = dict(record["settings"]), record["domain"]
    projection = maps.restore(box["projection"])
    labels = Labels(**record["labels"] | {"space": tuple(record["labels"]["space"])})
    (source,) = tree["observed_data"].data_vars.values()
    # The data is as it was fitted, so nothing about it is decoded or found anew.
    data = arrange(source.rename(from_json(record["data_name"])), projection, labels)
    data = replace(data, clock=replace(data.clock, step=record["step"]))
    covariates = {}
    for i, name in enumerate(record["covariates"]):
        (covariate,) = tree[f"{_PRIVATE}covariate_{i}"].data_vars.values()
        covariates[name] = covariate.rename(name)
    settings["family_name"], settings["base_priors"] = settings.pop("family"), settings.pop("base")
    settings["fixed"] = {name: np.array(value) for name, value in settings["fixed"].items()}
    settings["static"] = tuple(settings["static"])
    user = {name: _restore_prior(prior) for name, prior in settings.pop("custom").items()}
    if own := record["current"]:
        velocity, factor = (tree[_PRIVATE + "current"][name].values for name in _CURRENT_DIMS)
        settings["current"] = VelocityField(velocity, np.array(own["mean"]), own["span"], factor)
    text, read = settings.pop("formula"), parse
    if not record["formula_as_in_r"]:
        read = migration.formulaic_syntax
    formula = None if text is None else Formula(read(text), labels.time, None)
    terms = Terms(settings.pop("offset"), settings.pop("trials"), formula)
    settings["terms"] = terms.taught(covariates, data, settings["intercept"])
    settings["slow_drift"] = record["slow_drift"]
    spec = Specification(data, covariates, user_priors=user, **settings).lagrangian()
    _check_coding(spec, record["coding"])
    each = tuple(Prior(**record["priors"][str(own)]) for own in spec.parameters)
    reference = record["guide"] and np.array([record["guide"][str(own)] for own in spec.parameters])
    domain = replace(Domain(**{key: from_json(x) for key, x in box.items()}), projection=projection)
    solver = _restore_support(spec, domain, record)
    return Model(
        spec,
        solver,
        JointPrior(each, record["anisotropy"].replace("plane", "log_matrix"), user),
        reference,
    )


def _describe_prior(prior: UserPrior) -> dict[str, Any]:
    if isinstance(prior.logp, _Unavailable):
        return prior.logp.record
    recipe = prior.logp.recipe if isinstance(prior.logp, PyMCDensity) else None
    text = getattr(prior.logp, "__qualname__", None) or str(prior.logp)
    if recipe is None:  # a few of its values tell it from others of its name
        points = [np.multiply(prior.typical, 1 + step) + step for step in (0.0, 0.1, -0.03)]
        text += f", with log densities {', '.join(f'{prior.logp(x):.6g}' for x in points)}"
    record = {"lower": prior.lower, "upper": prior.upper, "typical": prior.typical}
    return record | {"recipe": recipe, "text": text}


def _restore_prior(record: dict[str, Any]) -> UserPrior:
    logp: Any = _Unavailable(record)
    if record["recipe"] is not None:
        # Should a later PyMC build the distribution differently, the draws are still worth having.
        with suppress(TypeError, ValueError, AttributeError):
            logp = PyMCDensity(rebuild(record["recipe"]), len(record["typical"]))
            logp.recipe = record["recipe"]
    return UserPrior(logp, record["lower"], record["upper"], tuple(record["typical"]))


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


def require_priors(model: Model) -> None:
    """Raise if a loaded model lacks a prior that sampling needs."""
    for prior in model.priors.user.values():
        if isinstance(prior.logp, _Unavailable):
            prior.logp(np.empty(0))


def _describe_shape(sampler: Sampler) -> dict[str, Any] | None:
    shape = sampler.shape if isinstance(sampler, GaussianSampler) else None
    return None if shape is None else asdict(shape)


def _restore_shape(record: dict[str, Any] | None) -> Skewed | None:
    if record is None:
        return None
    own = record["scores"]
    return Skewed(
        np.array(record["curves"]), own and Resampled(np.array(own["points"]), own["blur"])
    )


def _describe_states(states: tuple[ChainState, ...]) -> tuple[xr.Dataset, list[dict[str, Any]]]:
    """Split the chains' states into arrays over ``chain``, and what is left for JSON."""
    arrays, rest = {}, [asdict(state) for state in states]
    for name, first in list(rest[0].items()):
        if isinstance(first, np.ndarray | np.number | int | float):
            dims = _STATE_DIMS.get(name) or [f"{name}_{i}" for i in range(np.ndim(first))]
            arrays[name] = (("chain", *dims), np.array([own.pop(name) for own in rest]))
    return xr.Dataset(arrays), rest


def _build(kind: Any, record: dict[str, Any]) -> Any:
    """Build a record of the sampler. Fields that an older file lacks take their defaults."""
    return kind(**{own.name: record[own.name] for own in fields(kind) if own.name in record})


def _restore_chains(model: Model, record: dict[str, Any], tree: dict[str, xr.Dataset]) -> Chains:
    states, sampled = [], tree["sample_stats"]
    for chain, rest in enumerate(record["chains"]):
        parts = {name: array.values[chain] for name, array in tree[_PRIVATE + "sampler"].items()}
        arrays = {name: x if x.ndim else x.item() for name, x in parts.items()}
        states.append(_build(ChainState, rest | arrays))
    absent = xr.zeros_like(sampled["diverging"], float) + np.nan
    stats = np.stack([sampled.get(name, absent).values.astype(float) for name in STATS], axis=-1)
    plan = model, _build(Schedule, record["plan"]["schedule"]), record["plan"]["tune"]
    sampler = Sampler(*plan)
    if record["laplace"] is not None:
        sampler = GaussianSampler(*plan, record["laplace"], _restore_shape(record["shape"]))
    elif carried := record["carried"]:
        sampler = Sampler(
            *plan, carried=JointMoveSettings(**{n: np.array(x) for n, x in carried.items()})
        )
    draws, own = parameter_draws(model.spec, tree["posterior"]), tree.get(_PRIVATE + "draws")
    if own is not None and own["values"].shape == draws.shape:  # unless the user has thinned them
        draws = own["values"].values
    return Chains(sampler, tuple(states), draws, stats)
