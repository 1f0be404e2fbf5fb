"""Check the arguments of `fit` that define the model, and settle what they leave open."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._core.arguments import check_choice, check_count, check_order, check_process, check_value
from .._core.jit import Array
from .._core.spectrum import PARAMETERS
from .._core.vecchia.likelihood import NEIGHBOURS
from .._core.vecchia.table import NAMES, STATIC_SD
from .._data import screening
from .._data.domain import check_padding
from .._data.observations import Observations
from .._data.winds import check_beside_varying_drift, is_constant, read_drift
from .._solvers import Field, choose_solver
from .likelihoods import FAMILIES, NonGaussian
from .observation_set import ObservationSet, as_family
from .options import ModelOptions
from .parameters import Parameter
from .predictors import read_predictors
from .priors import UserPrior
from .screening import check_fittable
from .specification import Specification
from .terms.field import static_parts


def specify(data: Observations, options: ModelOptions) -> Specification:
    """Return the model of one observation set, after checking the data and every option."""
    if options.fixed is not None and not isinstance(options.fixed, Mapping):
        raise TypeError("fixed must be a dict from names to values, such as {'rho1': 0}.")
    observed = _observation_set(data, options)
    field = _field(observed, options)
    spec = _with_fixed_and_priors(Specification(observed, field), options)
    check_fittable(spec)
    return _with_what_may_be_added(spec, options)


def _observation_set(data: Observations, options: ModelOptions) -> ObservationSet:
    family = check_choice("family", options.family, tuple(FAMILIES))
    data = screening.counted_once(data, not FAMILIES[family].is_gaussian)
    predictors = read_predictors(data, options)
    threshold = check_threshold(options.threshold, family)
    predictors = predictors.fitted_to(data)
    observed = ObservationSet(as_family(data, family, threshold), family, predictors, threshold)
    return replace(observed, link_centre=_link_centre(observed, options.link))


def check_threshold(threshold: object, family: str) -> float | None:
    """Return the level at or below which data is censored, if one is given."""
    if threshold is None:
        return None
    if not FAMILIES[family].censors:
        raise ValueError(
            f"threshold goes with family='tobit', not {family!r}. Pass that, or drop it."
        )
    level = np.asarray(threshold)
    if level.ndim or level.dtype.kind not in "iuf" or not np.isfinite(level):
        raise ValueError(f"threshold must be a number in the data's unit, not {threshold!r}.")
    return float(level)


def _link_centre(observed: ObservationSet, link: str) -> float | None:
    """Return the log of the mean for one unit of effort, if a logarithmic link is tempered."""
    has_log_link = observed.likelihood.latent_unit == NonGaussian.latent_unit
    if check_choice("link", link, ("auto", "log")) == "log" and not has_log_link:
        raise ValueError(
            f"link='log' goes with counts and amounts, not family={observed.family!r}. Drop it."
        )
    if link == "log" or not has_log_link:
        return None
    values = observed.data.values[observed.data.seen]
    counted = values > 0 if observed.family == "hurdle_gamma" else np.ones(len(values), bool)
    offsets = np.broadcast_to(observed.offsets, values.shape)[counted]
    with np.errstate(all="ignore"):  # data that has no such mean is refused by its own checks
        centre = np.log(values[counted].sum()) - np.logaddexp.reduce(offsets)
    return float(np.nan_to_num(centre, posinf=0.0, neginf=0.0))


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def _named(options: ModelOptions) -> set[str]:
    """Return the parameters that the user has fixed, or given a prior."""
    return {*(options.fixed or {}), *options.priors.user}


def _names_static(options: ModelOptions) -> bool:
    return not _named(options).isdisjoint(NAMES[STATIC_SD:])


def _is_pinned(options: ModelOptions) -> bool:
    """Say whether the field is to be just as stated: R spate's, or one with known parameters."""
    is_known = {*(options.fixed or {})} >= {*PARAMETERS}
    return (options.priors.base == "spate" or is_known) and not _names_static(options)


def _may_grow(data: Observations, options: ModelOptions) -> bool:
    """Say whether a grid's field may gain parameters that were not asked for."""
    return data.on_grid and options.n_modes is None and not _is_pinned(options)


def _field(observed: ObservationSet, options: ModelOptions) -> Field:
    data, nu, padding = observed.data, options.nu, options.padding
    if isinstance(nu, str) and nu not in ("auto", "free"):
        raise ValueError(f"nu must be a positive number, 'auto' or 'free', not {nu!r}.")
    check_process(1.0 if isinstance(nu, str) else nu, options.n_modes, options.init)
    if nu == "auto":
        nu = "free" if "nu" in _named(options) else 1.0
    if not _is_auto(padding):
        check_padding(padding)
        padding = float(padding)
    if not (_is_auto(options.static) or isinstance(options.static, bool | np.bool_)):
        raise ValueError(f"static must be 'auto', True or False, not {options.static!r}.")
    field = Field(
        nu=nu if isinstance(nu, str) else float(nu),
        order=check_order(options.order, options.init, data.on_grid),
        init=options.init,
        padding=padding,
        n_modes=options.n_modes,
        neighbours=options.neighbours,
    )
    if not observed.likelihood.is_gaussian:
        _check_non_gaussian(observed, field, options)
    field = _with_solver(field, data, options)

    drift, velocity_field = read_drift(options.drift, data)
    if drift != "constant":
        check_beside_varying_drift(bool(field.static), field.init)
    field = replace(field, drift=drift, velocity_field=velocity_field)

    is_static_alone = np.array_equal(np.asarray((options.fixed or {}).get("sigma2", 1)), 0)
    has_dynamics = "zeta" in _named(options) or is_static_alone
    if data.is_single_time and not has_dynamics:
        return _as_spatial(field, data, options)
    return field


def _check_non_gaussian(observed: ObservationSet, field: Field, options: ModelOptions) -> None:
    """Refuse the options that need the data to give the latent values."""
    at_stations = not observed.data.on_grid
    clashes = {
        "n_modes": field.n_modes is not None,
        "priors='spate'": options.priors.base == "spate",
        "a drift that varies": not is_constant(options.drift),
        "padding=0 at stations": at_stations and field.padding == 0,
        f"init={field.init!r} at stations": at_stations and field.init != "stationary",
    }
    if given := [option for option, is_given in clashes.items() if is_given]:
        raise ValueError(
            f"{given[0]} goes with family='normal' or 'tobit', not {observed.family!r}. Drop it, "
            "or put SPDEAdvectionDiffusion under this likelihood in your own model."
        )


def _with_solver(field: Field, data: Observations, options: ModelOptions) -> Field:
    """Choose the solver, and the static parts that it can integrate out."""
    is_auto = _is_auto(options.static)
    is_wanted = _names_static(options) if is_auto else bool(options.static)
    is_pinned = _is_pinned(options)
    solver = choose_solver(
        data,
        field,
        needs_vecchia=["static=True"] if is_wanted and not (is_auto or data.on_grid) else [],
        prefers_basis=is_pinned and options.priors.base == "spate" and field.nu != "free",
    )
    field = replace(field, solver=solver)
    if solver == "spectral":
        return replace(field, static=("field",) if is_wanted else ())
    if solver == "low_rank":
        return field
    static = static_parts(data, is_wanted) if is_wanted or (is_auto and not is_pinned) else ()
    count = NEIGHBOURS if field.neighbours is None else check_count("neighbours", field.neighbours)
    return replace(field, static=static, neighbours=count)


def _as_spatial(field: Field, data: Observations, options: ModelOptions) -> Field:
    if field.order == 2 or field.drift != "constant":
        raise ValueError(
            "data has values at a single time, which says nothing of growth or drift. Drop order "
            "and drift for a spatial model, or give more times."
        )
    shows_smoothness = options.nu == "auto" and _may_grow(data, options)  # as a whole map does
    return replace(field, is_spatial=True, nu="free" if shows_smoothness else field.nu)


def held_drift(spec: Specification) -> dict[str, float]:
    """Return the constant drift under which the field moves just with its velocity field."""
    assert spec.field.velocity_field is not None
    mu_y, mu_x = spec.field.velocity_field.mean * spec.observations.spacing
    return {"mu_y": mu_y, "mu_x": mu_x}


def _with_fixed_and_priors(spec: Specification, options: ModelOptions) -> Specification:
    fixed, user = dict(options.fixed or {}), options.priors.user
    if spec.field.velocity_field is not None:
        fixed = {name: mu for name, mu in held_drift(spec).items() if name not in user} | fixed
    coefficients = [term.name for term in spec.observed.linear_terms]
    for argument, names in (("priors", user), ("fixed", fixed)):
        if unknown := [name for name in names if name not in spec.slots]:
            raise ValueError(
                f"{argument} has unknown names {unknown}. This model has {[*spec.slots]}."
            )
        if settled := [name for name in coefficients if name in names]:
            raise ValueError(
                f"{argument} has {settled}, which the model itself settles. Drop that."
            )
    if both := [name for name in fixed if name in user]:
        raise ValueError(f"{both[0]!r} is in both priors and fixed. Remove it from one.")

    values = {name: _fixed_value(spec, name, fixed) for name in fixed}
    _check_zeros(spec, values)
    implied = {name: x for term in spec.terms for name, x in term.implied(values).items()}
    if not spec.likelihood.is_gaussian:  # which has the noise
        implied["tau2"] = 0.0
    values = {name: np.array([x]) for name, x in implied.items() if name not in user} | values
    user = {name: _checked_prior(prior, spec.entries_of(name)) for name, prior in user.items()}
    return replace(spec, priors=options.priors._replace(user=user), fixed=values)


def _fixed_value(spec: Specification, name: str, fixed: Mapping[str, object]) -> Array:
    entries, value = spec.entries_of(name), fixed[name]
    if entries[0].dim and isinstance(value, Mapping):
        labels = [entry.label for entry in entries]
        if set(value) != set(labels):
            raise ValueError(f"fixed[{name!r}] must give a value for each of {labels}.")
        value = [value[label] for label in labels]
    if name == "sigma2" and np.isscalar(value) and value == 0:
        has_static_field = "field" in spec.field.static and fixed.get("static_sd") != 0
        if spec.observations.on_grid or not has_static_field:
            raise ValueError(
                "fixed['sigma2'] must be positive, except beside a static field at stations or "
                "rows. For that field alone, pass static=True, and give a grid's cells as rows."
            )
        return np.zeros(1)
    values = check_value("fixed", name, value, len(entries), not entries[0].signed)
    entries[0].check_fixed(values)
    return values


def _check_zeros(spec: Specification, fixed: Mapping[str, Array]) -> None:
    if spec.field.init == "stationary" and fixed.get("zeta") == 0:
        raise ValueError("fixed['zeta'] = 0 has no stationary state. Use init='innovation'.")
    is_full_rank = spec.observations.on_grid and not spec.field.n_modes
    if fixed.get("tau2") == 0 and spec.likelihood.is_gaussian and not is_full_rank:
        raise ValueError("fixed['tau2'] must be positive at stations or with n_modes.")


def _checked_prior(prior: UserPrior, entries: list[Parameter]) -> UserPrior:
    """Return a user's prior for the entries of one name, if it suits their number and range."""
    name, size = entries[0].name, len(entries)
    if len(prior.typical) not in (1, size):
        raise ValueError(
            f"priors[{name!r}] must be a continuous distribution of {size} value(s), but has "
            f"shape ({len(prior.typical)},)."
        )
    if prior.upper <= 0 and not entries[0].signed:
        raise ValueError(f"priors[{name!r}] has no mass above zero, and {name} must be positive.")
    low, high = entries[0].within or (-math.inf, math.inf)
    if prior.lower < low or prior.upper > high:
        raise ValueError(
            f"priors[{name!r}] runs from {prior.lower:g} to {prior.upper:g}, but {name} lies "
            f"between {low:g} and {high:g}. Keep it there, as with "
            f"pm.Uniform.dist({low:g}, {high:g})."
        )
    return replace(prior, typical=tuple(np.broadcast_to(prior.typical, size).tolist()))


def _with_what_may_be_added(spec: Specification, options: ModelOptions) -> Specification:
    """Note what the search may add if the data calls for it, or add it now if that is plain."""
    field, may_grow = spec.field, _may_grow(spec.observations, options)
    may_add = []
    if may_grow and options.nu == "auto" and _named(options).isdisjoint(("rho0", "nu")):
        may_add.append("nu")
    if field.neighbours is not None and options.neighbours is None:
        may_add.append("neighbours")
    has_drift = spec.has_free_drift and field.drift == "constant"
    may_add_static = may_grow and _is_auto(options.static) and not field.static
    if may_add_static and (has_drift or field.is_spatial):
        if screening.stands(spec.least_squares().residuals):
            spec = spec.with_field(static=("field",))
        else:
            may_add.append("static")
    return replace(spec, may_add=tuple(may_add))
