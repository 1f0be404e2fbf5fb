"""A `Model` as a record and some groups, and back."""

from contextlib import suppress
from dataclasses import asdict, replace

import numpy as np
import xarray as xr

from ..._core.jit import Array
from ..._core.velocity.field import VelocityField
from ..._data import projection as maps
from ..._data.domain import Domain
from ..._data.formulas import Formula, parse
from ..._data.labels import Labels
from ..._data.observations import Observations, arrange
from ..._model.effect_whitening import EffectSummary
from ..._model.hurdle import PREFIXES
from ..._model.model import Model
from ..._model.observation_set import ObservationSet
from ..._model.predictors import Predictors
from ..._model.priors import JointPrior, Prior, PriorChoice, UserPrior
from ..._model.specification import Specification
from ..._pymc.priors import PyMCDensity, rebuild
from ..._solvers import SOLVERS, Field
from ..groups import Groups, as_group
from . import migration
from .encoding import from_json
from .migration import Record

# The attributes of a `Field` that JSON holds as they are.
_OF_FIELD = (
    "nu",
    "order",
    "init",
    "static",
    "is_spatial",
    "drift",
    "solver",
    "padding",
    "n_modes",
    "neighbours",
)
_VELOCITY_DIMS = {"velocity": ("axis", "row", "column"), "factor": ("normal", "axis", "ky", "kx")}
_SUMMARY_DIMS = {
    "theta": ("entry",),
    "precision": ("dense", "other_dense"),
    "score": ("dense",),
    "diagonal_precision": ("diagonal",),
    "diagonal_score": ("diagonal",),
    "coupling": ("diagonal", "dense"),
}


def _as_group(holder: object, dims: dict[str, tuple[str, ...]]) -> xr.Dataset:
    return xr.Dataset({name: (axes, getattr(holder, name)) for name, axes in dims.items()})


def settings_of(spec: Specification) -> Record:
    """Return all but the data of a specification."""
    observed, predictors = spec.observed, spec.observed.predictors
    return {name: getattr(spec.field, name) for name in _OF_FIELD} | {
        "family": observed.family,
        "threshold": observed.threshold,
        "link_centre": observed.link_centre,
        "intercept": predictors.intercept,
        "formula": predictors.formula and predictors.formula.syntax.text,
        "offset": predictors.offset,
        "trials": predictors.trials,
        "base": spec.priors.base,
        "custom": {name: _store_prior(prior) for name, prior in spec.priors.user.items()},
        "fixed": spec.fixed,
    }


def store_model(model: Model) -> tuple[Record, Groups]:
    """Return a model's record, and its private groups."""
    spec, data, predictors = model.spec, model.spec.observations, model.spec.observed.predictors
    velocity_field, reference = spec.field.velocity_field, model.reference
    record = {
        "settings": settings_of(spec),
        "priors": {
            str(p): asdict(prior)
            for p, prior in zip(spec.parameters, model.priors.each, strict=True)
        },
        "anisotropy": model.priors.anisotropy,
        "slow_drift": spec.slow_drift,
        "domain": asdict(model.solver.domain),
        "solver": model.solver.record(),
        "labels": asdict(data.labels),
        "step": data.clock.step,
        "data_name": data.source.name,
        "covariates": list(predictors.covariates),
        "coding": _coding(spec.observed),
        "formula_as_in_r": predictors.formula is None or predictors.formula.syntax.as_in_r,
        "reference": None if reference is None else dict(zip(spec.labels, reference, strict=True)),
        "velocity_field": velocity_field
        and {"mean": velocity_field.mean, "span": velocity_field.span},
    }
    groups = {
        f"covariate_{i}": as_group(covariate.rename("values"))
        for i, covariate in enumerate(predictors.covariates.values())
    }
    if velocity_field is not None:
        groups["velocity_field"] = _as_group(velocity_field, _VELOCITY_DIMS)
    if model.effect_summary is not None:
        groups["effect_summary"] = _as_group(model.effect_summary, _SUMMARY_DIMS)
    return record, groups


def restore_model(record: Record, groups: Groups, source: xr.DataArray, name: str) -> Model:
    """Undo `store_model`, for the observation set of some data and name."""
    settings, box = record["settings"], record["domain"]
    projection = maps.restore(box["projection"])
    labels = Labels(**record["labels"] | {"space": tuple(record["labels"]["space"])})
    # The data is as it was fitted, so nothing about it is decoded or found anew.
    data = arrange(source.rename(from_json(record["data_name"])), projection, labels)
    data = replace(data, clock=replace(data.clock, step=record["step"]))
    observed = ObservationSet(
        data,
        settings["family"],
        _restore_predictors(record, groups, data),
        settings["threshold"],
        settings["link_centre"],
        name,
        PREFIXES.get(name, ""),
    )

    field = Field(**{key: from_json(settings[key]) for key in _OF_FIELD})
    if stored := record["velocity_field"]:
        velocity, factor = (groups["velocity_field"][key].values for key in _VELOCITY_DIMS)
        velocity_field = VelocityField(velocity, np.array(stored["mean"]), stored["span"], factor)
        field = replace(field, velocity_field=velocity_field)
    user = {key: _restore_prior(prior) for key, prior in settings["custom"].items()}
    fixed = {key: np.array(value) for key, value in settings["fixed"].items()}
    spec = Specification(
        observed, field, PriorChoice(settings["base"], user), fixed, slow_drift=record["slow_drift"]
    ).in_lagrangian_frame()
    _check_coding(spec.observed, record["coding"])

    domain = replace(Domain(**{key: from_json(x) for key, x in box.items()}), projection=projection)
    solver = SOLVERS[field.solver].restore(
        spec.field, spec.observations, domain, spec.labels, record["solver"]
    )
    priors = tuple(Prior(**record["priors"][str(parameter)]) for parameter in spec.parameters)
    reference, summary = None, None
    if record["reference"]:
        reference = np.array([record["reference"][label] for label in spec.labels])
    if "effect_summary" in groups:
        summary = EffectSummary(*(groups["effect_summary"][key].values for key in _SUMMARY_DIMS))
    return Model(spec, solver, JointPrior(priors, record["anisotropy"], user), reference, summary)


def _restore_predictors(record: Record, groups: Groups, data: Observations) -> Predictors:
    settings, covariates, formula = record["settings"], {}, None
    for i, name in enumerate(record["covariates"]):
        (covariate,) = groups[f"covariate_{i}"].data_vars.values()
        covariates[name] = covariate.rename(name)
    if settings["formula"] is not None:
        read = parse if record["formula_as_in_r"] else migration.formulaic_syntax
        formula = Formula(read(settings["formula"]), data.labels.time, None)
    roles = settings["offset"], settings["trials"]
    return Predictors(covariates, settings["intercept"], formula, *roles).fitted_to(data)


def _coding(observed: ObservationSet) -> dict[str, list[float]]:
    """Return two numbers for each of a formula's columns, which tell whether it has changed."""
    if observed.predictors.formula is None:
        return {}
    columns = observed.columns_on_map[:, observed.data.on_map.seen]
    waves = np.sin(np.arange(columns.shape[1]) + 1.0)
    figures = np.column_stack([np.linalg.norm(columns, axis=1), columns @ waves])
    return dict(zip(observed.predictors.columns, figures.tolist(), strict=True))


def _check_coding(observed: ObservationSet, saved: dict[str, list[float]]) -> None:
    """Refuse a formula that no longer gives the columns that were fitted."""
    now = _coding(observed)
    if [*now] != [*saved] or not all(
        np.allclose(figures, saved[name], 0.0, 1e-8 * figures[0]) for name, figures in now.items()
    ):
        raise ValueError("its formula gives other columns than those that were fitted")


class _Unavailable:
    """Stands for a prior that a file could only name. Predictions do not need it."""

    def __init__(self, record: Record) -> None:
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


def _store_prior(prior: UserPrior) -> Record:
    if isinstance(prior.logp, _Unavailable):
        return prior.logp.record
    recipe = prior.logp.recipe if isinstance(prior.logp, PyMCDensity) else None
    text = getattr(prior.logp, "__qualname__", None) or str(prior.logp)
    if recipe is None:  # a few of its values tell it from others of its name
        points = [np.multiply(prior.typical, 1 + step) + step for step in (0.0, 0.1, -0.03)]
        text += f", with log densities {', '.join(f'{prior.logp(x):.6g}' for x in points)}"
    record = {"lower": prior.lower, "upper": prior.upper, "typical": prior.typical}
    return record | {"recipe": recipe, "text": text}


def _restore_prior(record: Record) -> UserPrior:
    prior = UserPrior(
        _Unavailable(record), record["lower"], record["upper"], tuple(record["typical"])
    )
    if record["recipe"] is not None:
        # Should a later PyMC build the distribution differently, the draws are still worth having.
        with suppress(TypeError, ValueError, AttributeError):
            density = PyMCDensity(rebuild(record["recipe"]))
            density.recipe = record["recipe"]
            return replace(prior, logp=density, sample=density.sample)
    return prior
