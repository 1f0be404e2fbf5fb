"""Check the arguments of `fit` that define the model, and settle what they leave open."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.arguments import (
    Usual,
    check_choice,
    check_count,
    check_order,
    check_process,
    check_value,
)
from .._core.jit import Array
from .._core.spectrum import PARAMETERS
from .._core.vecchia.likelihood import NEIGHBOURS
from .._core.vecchia.table import NAMES, STATIC_SD
from .._data import screening
from .._data.domain import check_padding
from .._data.observations import Observations
from .._data.winds import check_beside_flow, is_constant, read_drift
from .._pymc.priors import as_user_prior
from .likelihoods import FAMILIES, NonGaussian
from .parts import static_parts
from .priors import UserPrior
from .specification import Specification
from .terms import Terms, read_terms

USUAL_NU = Usual(1)
_MOST_LEVELS = 1000  # each is a parameter, and the methods' cost grows as the cube of their number


@dataclass(frozen=True)
class OverSpate:
    """Priors laid over R spate's instead of the automatic ones."""

    priors: Mapping[str, UserPrior]


def specify(
    data: Observations,
    covariates: Any = None,
    intercept: bool = True,
    family: str = "normal",
    padding: float | str = "auto",
    priors: Any = "auto",
    fixed: Mapping[str, Any] | None = None,
    nu: float | str = 1,
    n_modes: int | None = None,
    init: str = "stationary",
    threshold: float | None = None,
    static: bool | str = "auto",
    neighbours: int | None = None,
    order: int = 1,
    drift: Any = "constant",
    formula: str | None = None,
    offset: Any = None,
    trials: Any = None,
    link: str = "auto",
) -> Specification:
    """Check the data and every argument of `fit` that defines the model."""
    check_choice("family", family, tuple(FAMILIES))
    data = screening.counted_once(data, issubclass(FAMILIES[family], NonGaussian))
    named, terms = read_terms(data, family, covariates, formula, offset, trials)
    threshold = check_threshold(threshold, family)
    if isinstance(nu, str) and nu != "free":
        raise ValueError(f"nu must be a positive number or 'free', not {nu!r}.")
    check_process(1.0 if isinstance(nu, str) else nu, n_modes, init)
    order = check_order(order, init, data.on_grid)
    if fixed is not None and not isinstance(fixed, Mapping):
        raise TypeError("fixed must be a dict from names to values, such as {'rho1': 0}.")
    base, given = _split_priors(priors)
    named_parameters = {*(fixed or {}), *given}
    if isinstance(nu, Usual) and "nu" in named_parameters:
        nu = "free"
    is_usual, nu = isinstance(nu, Usual), nu if isinstance(nu, str) else float(nu)
    if not isinstance(intercept, bool | np.bool_):
        raise ValueError("intercept must be True or False. To set it, use fixed={'intercept': x}.")
    if not (isinstance(padding, str) and padding == "auto"):
        check_padding(padding)
        padding = float(padding)
    intercept = bool(intercept) and (terms.formula is None or terms.formula.syntax.intercept)
    terms = terms.taught(named, data, intercept)
    _check_groups(terms, drift)
    choices = intercept, family, padding, nu, n_modes, init, base
    spec = Specification(data, named, *choices, threshold=threshold, order=order, terms=terms)
    spec = spec.on(data)
    if spec.is_linked:
        _check_linked(spec, drift)
    spec = _with_link(spec, link)
    if not (_is_auto(static) or isinstance(static, bool | np.bool_)):
        raise ValueError(f"static must be 'auto', True or False, not {static!r}.")
    names_static = not named_parameters.isdisjoint(NAMES[STATIC_SD:])
    is_pinned = (base == "spate" or {*(fixed or {})} >= {*PARAMETERS}) and not names_static
    spec = _with_drift(_with_support(spec, static, neighbours, names_static, is_pinned), drift)
    if spec.velocity_field is not None:
        fixed = {n: x for n, x in held_drift(spec).items() if n not in given} | {**(fixed or {})}
    if data.is_single_time and not _sets_dynamics(fixed, given):
        spec = _as_spatial(spec)
        if data.on_grid and is_usual and n_modes is None and not is_pinned:
            spec = replace(spec, nu="free")  # a whole map shows its smoothness well
    may_widen = data.on_grid and n_modes is None and not is_pinned
    held = _check_fixed(spec, fixed, given)
    user = {name: as_user_prior(prior, spec.entries(name)) for name, prior in given.items()}
    spec = replace(spec, user_priors=user, fixed=held)
    spec.check_data(to_fit=True)
    drifts = not spec.fixed.keys() >= {"mu_x", "mu_y"}
    drifts = drifts and spec.drift == "constant"
    may_stand = may_widen and (drifts or spec.is_spatial) and _is_auto(static) and not spec.static
    may_add = ("nu",) * (may_widen and is_usual and "rho0" not in named_parameters)
    may_add += ("neighbours",) * (spec.neighbours is not None and neighbours is None)
    if may_stand and screening.stands(spec.least_squares()[2]):
        return replace(spec, static=("field",), may_add=may_add)
    return replace(spec, may_add=("static",) * may_stand + may_add)


def _sets_dynamics(fixed: Mapping[str, Any] | None, priors: Mapping[str, Any]) -> bool:
    """Say whether the user has said how the field changes, which one time cannot."""
    return "zeta" in {*(fixed or {}), *priors} or np.array_equal((fixed or {}).get("sigma2", 1), 0)


def _as_spatial(spec: Specification) -> Specification:
    if spec.order == 2 or spec.drift != "constant":
        raise ValueError(
            "data has values at a single time, which says nothing of growth or drift. Drop order "
            "and drift for a spatial model, or give more times."
        )
    return replace(spec, is_spatial=True)


def _check_groups(terms: Terms, drift: Any) -> None:
    """Refuse group effects that cannot be sampled."""
    groups = terms.formula.groups if terms.formula else {}
    if groups and not is_constant(drift):
        raise ValueError(
            f"formula has (1 | {next(iter(groups))}), which needs drift='constant'. Use that, or "
            "give each level a coefficient with C()."
        )
    if (count := sum(map(len, groups.values()))) > _MOST_LEVELS:
        raise ValueError(
            f"formula has {count} levels in its groups {[*groups]}, and may have {_MOST_LEVELS}. "
            "Merge levels. An effect for each place needs no term: static=True gives that."
        )


def _check_linked(spec: Specification, drift: Any) -> None:
    """Refuse the options that need the data to give the latent values."""
    clashes = {
        "n_modes": spec.n_modes is not None,
        "priors='spate'": spec.base_priors == "spate",
        "order=2": spec.order == 2,
        "a drift that varies": not is_constant(drift),
        "padding=0 at stations": spec.padding == 0 and not spec.observations.on_grid,
        f"init={spec.init!r} at stations": spec.init != "stationary"
        and not spec.observations.on_grid,
    }
    for word in filter(clashes.get, clashes):
        raise ValueError(
            f"{word} goes with family='normal' or 'tobit', not {spec.family_name!r}. Drop it, or "
            "put SPDEAdvectionDiffusion under this likelihood in your own model."
        )


def _with_link(spec: Specification, link: Any) -> Specification:
    """Temper a logarithmic link, about the mean for one unit of effort."""
    has_log_link = spec.family.latent_unit == NonGaussian.latent_unit
    if check_choice("link", link, ("auto", "log")) == "log" and not has_log_link:
        raise ValueError(
            f"link='log' goes with counts and amounts, not family={spec.family_name!r}. Drop it."
        )
    if link == "log" or not has_log_link:
        return spec
    values = spec.observations.values[spec.observations.seen]
    counted = values > 0 if spec.family_name == "hurdle_gamma" else np.ones(len(values), bool)
    offsets = np.broadcast_to(spec.offsets, values.shape)[counted]
    with np.errstate(all="ignore"):  # data that has no such mean is refused by its own checks
        centre = np.log(values[counted].sum()) - np.logaddexp.reduce(offsets)
    return replace(spec, link_centre=float(np.nan_to_num(centre, posinf=0.0, neginf=0.0)))


def _with_drift(spec: Specification, drift: Any) -> Specification:
    kind, velocity_field = read_drift(drift, spec.observations)
    if kind != "constant":
        check_beside_flow(bool(spec.static), spec.init)
    return replace(spec, drift=kind, velocity_field=velocity_field)


def held_drift(spec: Specification) -> dict[str, float]:
    """Return the constant drift under which the field moves with its current, and no more."""
    assert spec.velocity_field is not None
    return dict(
        zip(("mu_y", "mu_x"), spec.velocity_field.mean * spec.observations.spacing, strict=True)
    )


def _is_auto(static: Any) -> bool:
    return isinstance(static, str) and static == "auto"


def _with_support(
    spec: Specification, static: Any, neighbours: Any, names_static: bool, is_pinned: bool
) -> Specification:
    """Put stations and rows on the plane, with their static parts, unless a basis is called for."""
    is_auto, data = _is_auto(static), spec.observations
    wanted = names_static if is_auto else bool(static)
    if data.on_grid and neighbours is None:
        return replace(spec, static=("field",) * wanted)
    for_plane = {
        "data from from_points": data.labels.rows,
        "static=True": not is_auto and static,
        "neighbours": neighbours is not None,
    }
    for_basis = {
        "a grid": data.on_grid,
        "n_modes": spec.n_modes is not None,
        "padding=0": spec.padding == 0,
        f"init={spec.init!r}": spec.init != "stationary",
    }
    plane, basis = ([word for word in own if own[word]] for own in (for_plane, for_basis))
    if plane and basis:
        clash, drop = ("neighbours",) * 2 if data.on_grid else (plane[0], basis[0])
        raise ValueError(
            f"{clash} cannot go with {basis[0]}: it is for stations or rows, with no basis. Drop "
            f"{drop}."
        )
    if basis or (is_pinned and not plane and spec.nu != "free" and not spec.is_linked):
        return spec
    parts = static_parts(data, wanted) if wanted or (is_auto and not is_pinned) else ()
    count = NEIGHBOURS if neighbours is None else check_count("neighbours", neighbours)
    return replace(spec, static=parts, neighbours=count)


def check_threshold(threshold: Any, family: str) -> float | None:
    """Return the level at or below which data is censored, if one is given."""
    if threshold is None:
        return None
    if not FAMILIES[family].censors:
        raise ValueError(
            f"threshold goes with family='tobit', not {family!r}. Pass that, or drop it."
        )
    if (
        np.ndim(threshold)
        or np.asarray(threshold).dtype.kind not in "iuf"
        or not np.isfinite(threshold)
    ):
        raise ValueError(f"threshold must be a number in the data's unit, not {threshold!r}.")
    return float(threshold)


def _split_priors(priors: Any) -> tuple[str, Mapping[str, Any]]:
    if isinstance(priors, OverSpate):
        return "spate", priors.priors
    if isinstance(priors, Mapping):
        return "auto", priors
    if isinstance(priors, str) and priors in ("auto", "spate"):
        return priors, {}
    raise ValueError(
        "priors must be 'auto', 'spate' or a dict such as {'zeta': pm.Exponential.dist(2)}, "
        f"not {priors!r}."
    )


def _no_moving_field(spec: Specification, fixed: Mapping[str, Any]) -> Array:
    if spec.neighbours is None or "field" not in spec.static or fixed.get("static_sd") == 0:
        raise ValueError(
            "fixed['sigma2'] must be positive, except beside a static field at stations or rows. "
            "For that field alone, pass static=True, and give a grid's cells as rows."
        )
    return np.zeros(1)


def _check_fixed(spec: Specification, fixed: Any, priors: Mapping[str, Any]) -> dict[str, Array]:
    """Return the values to hold: the user's, and those that they imply."""
    for where, names in (("priors", priors), ("fixed", fixed or {})):
        if wrong := [name for name in names if name not in spec.slots]:
            raise ValueError(f"{where} has unknown names {wrong}. This model has {[*spec.slots]}.")
        if derived := [own.name for own in spec.shifts if own.name in names]:
            raise ValueError(f"{where} has {derived}, which the model itself settles. Drop that.")
    values = {}
    for name, value in (fixed or {}).items():
        if name in priors:
            raise ValueError(f"{name!r} is in both priors and fixed. Remove it from one.")
        entries = spec.entries(name)
        if entries[0].dim and isinstance(value, Mapping):
            labels = [entry.label for entry in entries]
            if set(value) != set(labels):
                raise ValueError(f"fixed[{name!r}] must give a value for each of {labels}.")
            value = [value[label] for label in labels]
        if name == "sigma2" and np.isscalar(value) and value == 0:
            values[name] = _no_moving_field(spec, fixed)
            continue
        values[name] = check_value("fixed", name, value, len(entries), not entries[0].signed)
        entries[0].check_fixed(values[name])
    if spec.init == "stationary" and values.get("zeta") == 0:
        raise ValueError("fixed['zeta'] = 0 has no stationary state. Use init='innovation'.")
    needs_noise = not spec.is_linked and (spec.n_modes or not spec.observations.on_grid)
    if values.get("tau2") == 0 and needs_noise:
        raise ValueError("fixed['tau2'] must be positive at stations or with n_modes.")
    implied = {name: x for part in spec.parts for name, x in part.implied(values).items()}
    implied |= {"tau2": 0.0} if spec.is_linked else {}  # the family has the noise
    return {name: np.array([x]) for name, x in implied.items() if name not in priors} | values
