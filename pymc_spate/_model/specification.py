"""The one description of a model: its data, parts, family and priors, checked before any work."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._core.arguments import check_choice, check_process, check_value
from .._core.jit import Array
from .._core.parallel import Portable
from .._core.spectrum import PARAMETERS, RHO1
from .._data import covariates as covariate_tools
from .._data import screening, units
from .._data.covariates import Covariates
from .._data.domain import check_padding
from .._data.observations import Observations
from .families import FAMILIES, Family
from .parameters import Parameter, Scales, Values, scaled
from .parts import MovingField, Part, Trend
from .priors import SPATE, JointPrior, Prior, UserPrior
from .user_priors import as_user_prior


@dataclass(frozen=True, eq=False)
class Specification(Portable):
    """What the arguments of `fit` say of the model. ``fixed`` includes what the others imply.

    A vector of parameters, ``theta``, is in the order of `parameters`.
    """

    observations: Observations
    covariates: Covariates
    intercept: bool
    family_name: str
    padding: float | str
    nu: float
    n_modes: int | None
    init: str
    base_priors: str
    user_priors: dict[str, UserPrior] = field(default_factory=dict)
    fixed: dict[str, Array] = field(default_factory=dict)
    threshold: float | None = None

    @cached_property
    def family(self) -> Family:
        """The family, at the data."""
        return FAMILIES[self.family_name](self.observations.values, self.threshold or 0.0)

    def on(self, data: Observations) -> "Specification":
        """Return the same model of some data, as the family reads it."""
        return replace(self, observations=as_family(data, self.family_name, self.threshold))

    @cached_property
    def trend(self) -> Trend:
        """The part that is the mean. The support integrates the others out."""
        return Trend(self.intercept, self.covariates)

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        """The terms of the sum."""
        data = self.observations
        axes = {"mu_x": data.x, "mu_y": data.y} if data.on_grid else {}
        return MovingField(tuple(name for name in axes if len(axes[name]) == 1)), self.trend

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """Every parameter. The first nine are those that the kernels take."""
        moving, *others = (part.parameters for part in self.parts)
        return sum(others, (*moving, self.family.noise, *self.family.link))

    @cached_property
    def slots(self) -> dict[str, Any]:
        """Where each name is in ``theta``: a position, or a slice for a vector."""
        names = [own.name for own in self.parameters]
        return {
            own.name: slice(names.index(own.name), slot + 1) if own.dim else slot
            for slot, own in enumerate(self.parameters)
        }

    @property
    def coords(self) -> dict[str, Any]:
        """The labels along the axis of each vector."""
        dims = [own.dim for own in self.parameters if own.dim]
        return {dim: [own.label for own in self.parameters if own.dim == dim] for dim in dims}

    def slots_of(self, name: str) -> list[int]:
        """Return every position of a name in ``theta``."""
        return [slot for slot, own in enumerate(self.parameters) if own.name == name]

    def entries(self, name: str) -> list[Parameter]:
        """Return the parameter of a name, or the entries of its vector."""
        return [own for own in self.parameters if own.name == name]

    def named(self, theta: Array) -> Values:
        """Return parameters by name. Any further axes of ``theta`` follow its first."""
        return {name: theta[slot] for name, slot in self.slots.items()}

    def unit(self, template: str) -> str:
        """Spell out a `Parameter.unit` in the data's units."""
        data, step = self.observations, self.observations.clock.describe()
        value = units.written(units.unit_of(data.source))
        if value and self.family.latent_unit != "{}":
            value = self.family.latent_unit.format(units.grouped(value))
        words = {
            "$length": data.length_unit,
            "$value": value,
            "$variance": units.squared(value),
            "$step": step,
            "$steps": units.counted(step),
            "sqrt($step)": f"sqrt({step})",
            "1": "",
        }
        above, _, below = template.partition("/")
        return units.per(words.get(above, above), words.get(below, below))

    @cached_property
    def design(self) -> Array:
        """The covariates at the data, shape (p, T, *space)."""
        data = self.observations
        return covariate_tools.design(self.covariates, data, data.clock.times)

    @cached_property
    def averages(self) -> Array:
        """What is subtracted from each covariate: its mean, if there is an intercept."""
        return self.design[:, self.observations.seen].mean(axis=1) * self.intercept

    def residuals(self, theta: Array) -> Array:
        """Return the latent values at the data less the trend, at natural parameters."""
        p = self.named(theta)
        return self.family.to_latent(self.family.y, p) - self.trend.mean(p, self.design)

    def is_coordinate(self, name: str) -> bool:
        """Say whether a covariate is the data's coordinate of that name, and not a namesake."""
        data = self.observations
        if name not in data.source.coords or data.source[name].dtype.kind not in "iufb":
            return False
        own = covariate_tools.collect(name, data)
        values = covariate_tools.design(own, data, data.clock.times)[0]
        return np.array_equal(values, self.design[list(self.covariates).index(name)], True)

    @cached_property
    def link_start(self) -> dict[str, Any]:
        """The values of the link's parameters to start from."""
        return {own.name: self.fixed.get(own.name, [own.start])[0] for own in self.family.link}

    def least_squares(self) -> tuple[float, Array, Array]:
        """Return the mean of the working values, the slopes, and the residuals (NaN in gaps)."""
        seen, slopes = self.observations.seen, np.empty(0)
        residuals = self.family.working(self.link_start)
        residuals[~seen] = np.nan
        residuals -= (mean := float(residuals[seen].mean()) * self.intercept)
        if self.covariates:
            columns = self.design[:, seen] - self.averages[:, None]
            slopes = np.linalg.lstsq(columns.T, residuals[seen])[0].astype(float)
            residuals[seen] -= slopes @ columns
        return mean, slopes, residuals

    @cached_property
    def scales(self) -> Scales:
        """The sizes that the automatic priors and the start values follow."""
        data, seen = self.observations, self.observations.seen
        extent = float(max(np.ptp(data.x), np.ptp(data.y)))
        cell = math.sqrt(math.prod(data.spacing)) if data.on_grid else extent / len(data.x) ** 0.5
        mean, slopes, residuals = self.least_squares()
        spread = math.sqrt(np.mean((self.family.working(self.link_start)[seen] - mean) ** 2)) or 1.0
        spread /= math.sqrt(self.family.exact[seen].mean())
        sizes = np.sqrt(np.mean((self.design[:, seen] - self.averages[:, None]) ** 2, axis=1))
        variance = float(np.nanmean(residuals**2)) or spread**2
        return Scales(cell, extent + cell, mean, spread, sizes, slopes, variance)

    def priors(self, held: Values | None = None) -> JointPrior:
        """Lay the user's priors and fixed values, and any more ``held``, over the base priors."""
        fixed = {**self.fixed, **(held or {})}
        user = {name: prior for name, prior in self.user_priors.items() if name not in fixed}
        scales = replace(self.scales, free_link=not self.link_start.keys() <= fixed.keys())
        each = []
        for slot, own in enumerate(self.parameters):
            prior, least = scaled(own.prior, scales), -math.inf if own.signed else 0.0
            if self.base_priors == "spate":
                power, lower, upper = SPATE.get(own.name, (0.0, least, math.inf))
                prior = Prior("power", power, 1.0, lower, upper, prior.centre, prior.scale)
            if own.name in fixed:
                value = np.ravel(fixed[own.name])[self.slots_of(own.name).index(slot)]
                prior = Prior("fixed", float(value))
            elif own.name == "alpha" and own.name in user and user[own.name].circular:
                prior = Prior("circular")
            elif own.name in user:
                lower, upper = max(user[own.name].lower, least), user[own.name].upper
                prior = replace(prior, kind="custom", lower=lower, upper=upper, relative=False)
            each.append(prior)
        given, anisotropy = user.keys() | fixed.keys(), "separate"
        if self.base_priors == "spate" and not given & {"rho1", "gamma", "alpha"}:
            anisotropy = "spate"
        elif self.base_priors == "auto" and not given & {"gamma", "alpha"}:
            anisotropy = "plane"
            each[RHO1] = replace(each[RHO1], relative="rho1" not in given)
        return JointPrior(tuple(each), anisotropy, user)

    def check_data(self, to_fit: bool) -> None:
        """Refuse values and covariates that the model cannot produce, or cannot be fitted to."""
        values, seen, names = self.observations.values, self.observations.seen, [*self.covariates]
        if not seen.any():
            raise ValueError("data is all NaN. Check your selection and mask.")
        self.family.check(to_fit)
        covariate_tools.check_design(names, self.design, seen)
        if to_fit and not self.fixed.keys() >= set(PARAMETERS):
            if np.nanmin(values) == np.nanmax(values):
                raise ValueError("data is constant, so it has no field. Check your selection.")
            if seen.any(axis=tuple(range(1, values.ndim))).sum() < 2:
                raise ValueError(
                    "data has values at a single time, which says nothing of drift or memory. Give "
                    "at least two times, or fix all nine parameters."
                )
            if screening.is_frozen(values):
                raise ValueError(
                    "data has identical frames: the same values are repeated at every time, so "
                    "nothing moves. Check how the frames were put together."
                )
        if to_fit and "beta" not in self.fixed:
            has_level = self.intercept and "intercept" not in self.fixed
            covariate_tools.check_rank(names, self.design, seen, has_level)

    def doubts(self, to_fit: bool = True) -> Iterator[str]:
        """Yield whatever in the data would wreck a fit, or a prediction from it."""
        data = self.observations
        yield from screening.of_layout(data, to_fit)
        for name, covariate in zip(self.covariates, self.design, strict=True):
            used = data.ordered.copy(data=np.where(data.seen, covariate, np.nan))
            yield from screening.find_codes(used, f"covariates[{name!r}]", strict=True)[0]
        drifts = to_fit and not self.fixed.keys() >= {"mu_x", "mu_y"}
        yield from screening.of_frames(data, (lambda: self.least_squares()[2]) if drifts else None)
        if to_fit:
            yield from self.family.doubts()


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
    nu: float = 1,
    n_modes: int | None = None,
    init: str = "stationary",
    threshold: float | None = None,
) -> Specification:
    """Check the data and every argument of `fit` that defines the model."""
    named = covariate_tools.collect(covariates, data)
    if len(data.clock.times) > 1:
        named = {n: covariate_tools.timeless(one, data.labels.time) for n, one in named.items()}
    check_choice("family", family, tuple(FAMILIES))
    threshold = check_threshold(threshold, family)
    check_process(nu, n_modes, init)
    if not isinstance(intercept, bool | np.bool_):
        raise ValueError("intercept must be True or False. To set it, use fixed={'intercept': x}.")
    if not (isinstance(padding, str) and padding == "auto"):
        check_padding(padding)
        padding = float(padding)
    base, given = _split_priors(priors)
    choices = bool(intercept), family, padding, float(nu), n_modes, init, base
    spec = Specification(data, named, *choices, threshold=threshold).on(data)
    held = _check_fixed(spec, fixed, given)
    user = {name: as_user_prior(prior, spec.entries(name)) for name, prior in given.items()}
    spec = replace(spec, user_priors=user, fixed=held)
    spec.check_data(to_fit=True)
    return spec


def as_family(data: Observations, family: str, threshold: float | None) -> Observations:
    """Return data with the values that a family takes it to have."""
    if threshold is not None:  # after which a fill code would pass as censored
        screening.mention_codes(data.ordered, "data")
    return data.with_values(partial(FAMILIES[family].read, threshold=threshold))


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


def _check_fixed(spec: Specification, fixed: Any, priors: Mapping[str, Any]) -> dict[str, Array]:
    """Return the values to hold: the user's, and those that they imply."""
    if fixed is not None and not isinstance(fixed, Mapping):
        raise TypeError("fixed must be a dict from names to values, such as {'rho1': 0}.")
    for where, names in (("priors", priors), ("fixed", fixed or {})):
        if wrong := [name for name in names if name not in spec.slots]:
            raise ValueError(f"{where} has unknown names {wrong}. This model has {[*spec.slots]}.")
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
        values[name] = check_value("fixed", name, value, len(entries), not entries[0].signed)
    if spec.init == "stationary" and values.get("zeta") == 0:
        raise ValueError("fixed['zeta'] = 0 has no stationary state. Use init='innovation'.")
    if values.get("tau2") == 0 and (spec.n_modes is not None or not spec.observations.on_grid):
        raise ValueError("fixed['tau2'] must be positive at stations or with n_modes.")
    implied = {name: x for part in spec.parts for name, x in part.implied(values).items()}
    return {name: np.array([x]) for name, x in implied.items() if name not in priors} | values
