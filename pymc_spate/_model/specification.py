"""The one description of a model: its data, parts, family and priors, checked before any work."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from .._core.jit import Array
from .._core.parallel import Portable
from .._core.spectrum import PARAMETERS, RHO1, TAU2
from .._core.velocity.estimate import estimate
from .._core.velocity.field import VelocityField
from .._data import covariates as covariate_tools
from .._data import screening, units
from .._data.covariates import Covariates
from .._data.observations import Observations
from .likelihoods import FAMILIES, Likelihood, NonGaussian, Tempered, TransformedGaussian
from .parameters import Parameter, Scales, Values, scaled
from .parts import STATIC_PARTS, MovingField, Part, Trend
from .priors import SPATE, JointPrior, Prior, UserPrior
from .shifts import Shift, shifts_of
from .terms import Terms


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
    nu: float | str
    n_modes: int | None
    init: str
    base_priors: str
    user_priors: dict[str, UserPrior] = field(default_factory=dict)
    fixed: dict[str, Array] = field(default_factory=dict)
    threshold: float | None = None
    static: tuple[str, ...] = ()  # keys of `STATIC_PARTS`
    neighbours: int | None = None  # None where a basis carries the field
    may_add: tuple[str, ...] = ()  # "static", "nu" or "neighbours", if the data calls for more
    order: int = 1
    drift: str = "constant"  # or "varying", or "given" as winds
    velocity_field: VelocityField | None = None  # the flow, once it is known
    terms: Terms = field(default_factory=Terms)  # what each of the covariates is for
    link_centre: float | None = None  # for one unit of effort, if the link is `Tempered`
    is_spatial: bool = False  # whether the data is of one time, and the model has no dynamics
    slow_drift: float | None = None  # the drift's prior sd, if the data has shown no drift

    @cached_property
    def family(self) -> Likelihood:
        """The family, at the data."""
        kind, name = FAMILIES[self.family_name], self.terms.trials
        trials = np.array(self.variables[name], float) if name and kind.has_trials else None
        family = kind(self.observations.values, self.threshold or 0.0, trials)
        if self.link_centre is None:
            return family
        assert isinstance(family, NonGaussian)
        return Tempered(family.y, inner=family, centre=self.link_centre + self.offsets)

    @property
    def offsets(self) -> Array | float:
        """The offset of each value that is seen."""
        if self.terms.offset is None:
            return 0.0
        return np.array(self.variables[self.terms.offset], float)[self.observations.seen]

    @property
    def is_linked(self) -> bool:
        """Whether the data has randomness of its own, so that no value gives its ``w``."""
        return issubclass(FAMILIES[self.family_name], NonGaussian)

    def on(self, data: Observations) -> "Specification":
        """Return the same model of some data, as the family reads it."""
        return replace(self, observations=as_family(data, self.family_name, self.threshold))

    def lagrangian(self) -> "Specification":
        """Return the model of the frames as its flow carries them, estimating that if need be."""
        data = self.observations
        if self.drift == "constant" or data.lagrangian is not None:
            return self
        velocity_field = self.velocity_field or estimate(self.least_squares()[2], data.steps)
        lagrangian = data.frame_of(velocity_field)
        assert isinstance(self.family, TransformedGaussian)
        moved = data.in_frame(lagrangian, self.family.resampled(lagrangian.inward, self.link_start))
        return replace(self, observations=moved, velocity_field=velocity_field)

    @cached_property
    def trend(self) -> Trend:
        """The part that is the mean. The support integrates the others out."""
        return Trend(self.intercept, self.covariates, self.terms.columns(self.covariates))

    @cached_property
    def shifts(self) -> tuple[Shift, ...]:
        """The rest of the mean."""
        return tuple(shifts_of(self.terms, self.variables, self.observations))

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        """The terms of the sum."""
        data = self.observations
        axes = {"mu_x": data.x, "mu_y": data.y} if data.on_grid else {}
        still = tuple(name for name in axes if len(axes[name]) == 1)
        moving = MovingField(still, self.nu, self.order, self.is_spatial)
        return moving, self.trend, *(STATIC_PARTS[name] for name in self.static), *self.shifts

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """Every parameter. The first nine are those that the kernels take."""
        moving, *others = (part.parameters for part in self.parts)
        first = *moving[:TAU2], self.family.noise, *self.family.link
        return sum(others, (*first, *moving[TAU2:]))

    @property
    def labels(self) -> tuple[str, ...]:
        """The name of each entry of ``theta``."""
        return tuple(map(str, self.parameters))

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

    def smoothness(self, theta: Array) -> float:
        """Return ``nu``, whether it is among some parameters or not."""
        return float(self.named(theta).get("nu", self.nu))

    def unit(self, template: str) -> str:
        """Spell out a `Parameter.unit` in the data's units."""
        data, step = self.observations, self.observations.clock.describe()
        own = units.written(units.unit_of(data.source))
        if "$data" in template:
            return template.replace("$data", units.grouped(own)) if own else ""
        value = self.family.unit_of_latent(own)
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
        """The covariates at the data's values, shape (p, *data's shape)."""
        data, design = self.observations, self.unmoved_design
        if data.lagrangian is None:
            return design
        moved = [data.lagrangian.inward(own, data.times) for own in design]
        return np.reshape(moved, (len(design), *data.seen.shape))

    @cached_property
    def unmoved_design(self) -> Array:
        """The covariates as they lie on the map."""
        data = self.observations.on_map
        return self.terms.design(self.variables, data.times, data.seen, data.seen, data.name_first)

    @cached_property
    def variables(self) -> dict[str, Any]:
        """Each of the covariates as it was given, at the data's values on the map."""
        return covariate_tools.at_data(self.covariates, self.observations, self.observations.times)

    @cached_property
    def averages(self) -> Array:
        """What is subtracted from each covariate: its mean, if there is an intercept."""
        return self.design[:, self.observations.seen].mean(axis=1) * self.intercept

    def residuals(self, theta: Array) -> Array:
        """Return the latent values at the data less the trend, at natural parameters."""
        p = self.named(theta)
        shifts = (own.value(p, own.at_data) for own in self.shifts)
        return self.family.to_latent(self.family.y, p) - sum(
            shifts, self.trend.mean(p, self.design)
        )

    def is_coordinate(self, name: str) -> bool:
        """Say whether a covariate is the data's coordinate of that name, and not a namesake."""
        data = self.observations
        if name not in data.source.coords or data.source[name].dtype.kind not in "iufbOUST":
            return False
        own = covariate_tools.collect(name, data, text=True)
        values = covariate_tools.at_data(own, data, data.times)[name]
        return xr.DataArray(values).equals(xr.DataArray(self.variables[name]))

    @cached_property
    def link_start(self) -> dict[str, Any]:
        """The values of the link's parameters to start from, if no data sets them."""
        plain = (own for own in self.family.link if not callable(own.start))
        return {own.name: self.fixed.get(own.name, [own.start])[0] for own in plain}

    @property
    def guess(self) -> Array:
        """The working parameters that the search begins at."""
        starts = (self.link_start.get(own.name, own.start) for own in self.parameters)
        return np.array([scaled(start, self.scales) for start in starts])

    def _working(self) -> Array:
        """Return the working values that the search begins with, less any offset."""
        values = self.family.working(self.link_start)
        if self.terms.offset is None:
            return values
        return values - self.shifts[0].at_data / self.family.unit(self.link_start)

    def least_squares(self) -> tuple[float, Array, Array]:
        """Return the mean of the working values, the slopes, and the residuals (NaN in gaps)."""
        seen, slopes = self.observations.seen, np.empty(0)
        residuals = self._working()
        residuals[~seen] = np.nan
        residuals -= (mean := float(residuals[seen].mean()) * self.intercept)
        if len(self.design):
            columns = self.design[:, seen] - self.averages[:, None]
            slopes = np.linalg.lstsq(columns.T, residuals[seen])[0].astype(float)
            residuals[seen] -= slopes @ columns
        return mean, slopes, residuals

    @cached_property
    def scales(self) -> Scales:
        """The sizes that the automatic priors and the start values follow."""
        data, seen = self.observations, self.observations.seen
        extent = float(max(np.ptp(data.x), np.ptp(data.y)))
        count = data.n_sites if data.labels.rows else len(data.x)
        cell = math.sqrt(math.prod(data.spacing)) if data.on_grid else extent / count**0.5
        mean, slopes, residuals = self.least_squares()
        values, formula = self._working()[seen] - mean, self.terms.formula
        carried = float(values.mean()) if formula and formula.spans_intercept else 0.0
        spread = math.sqrt(np.mean((values - carried) ** 2)) or 1.0
        spread /= math.sqrt((~self.family.censored[seen]).mean())
        spread = max(spread, self.family.least_spread)
        sizes = np.sqrt(np.mean((self.design[:, seen] - self.averages[:, None]) ** 2, axis=1))
        variance = float(np.nanmean(residuals**2)) or spread**2
        level = float(self.family.working(self.link_start)[seen].mean())
        scales = Scales(cell, extent + cell, mean, spread, sizes, slopes, variance, carried)
        if self.family.least_spread and len(self.design):
            scales = replace(scales, coefficients=self._coefficient_priors(carried, spread))
        return replace(scales, level=level, interval=data.interval, slow_drift=self.slow_drift)

    def _coefficient_priors(self, carried: float, spread: float) -> Array:
        """Return the mean and sd of each coefficient under a link, shape (p, 2).

        A ratio of ``exp(50)`` is no weak prior, and is what a level with no catch would be left
        with. So each coefficient may move ``w`` by about twice its spread, through the part of its
        column that the others cannot stand in for. Those that span the intercept carry the mean.
        """
        columns = (self.design[:, self.observations.seen] - self.averages[:, None]).T
        sizes = np.sqrt(np.mean(columns**2, axis=0)).clip(min=1e-300)
        inverse = np.linalg.pinv(columns / sizes) / sizes[:, None]
        sds = 2 * spread * np.sqrt(len(columns) * np.square(inverse).sum(axis=1))
        return np.column_stack([carried * inverse.sum(axis=1), sds])

    @cached_property
    def of_shifts(self) -> set[str]:
        """The names of the shifts' parameters, which R spate has no priors for."""
        return {own.name for shift in self.shifts for own in shift.parameters}

    def moves_link(self, fixed: Values) -> bool:
        """Say whether the data's ``w`` depends on a parameter that is not fixed."""
        return not (self.is_linked or self.link_start.keys() <= fixed.keys())

    def priors(self, held: Values | None = None) -> JointPrior:
        """Lay the user's priors and fixed values, and any more ``held``, over the base priors."""
        fixed = {**self.fixed, **(held or {})}
        user = {name: prior for name, prior in self.user_priors.items() if name not in fixed}
        scales = replace(self.scales, free_link=self.moves_link(fixed))
        each = []
        for slot, own in enumerate(self.parameters):
            prior, least = scaled(own.prior, scales), -math.inf if own.signed else 0.0
            if self.base_priors == "spate" and own.name not in self.of_shifts:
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
            anisotropy = "log_matrix"
            each[RHO1] = replace(each[RHO1], relative="rho1" not in given)
        if self.observations.on_grid and "field" in self.static:
            slot = self.slots["static_sd"]
            is_automatic = (each[slot].kind, each[slot + 1].kind) == ("half_normal", "lognormal")
            each[slot] = replace(each[slot], per_root=is_automatic)
        return JointPrior(tuple(each), anisotropy, user)

    def check_data(self, to_fit: bool) -> None:
        """Refuse values and covariates that the model cannot produce, or cannot be fitted to."""
        values, seen, names = self.observations.values, self.observations.seen, self.trend.columns
        if not seen.any():
            raise ValueError("data is all NaN. Check your selection and mask.")
        self.terms.check(self.variables, self.observations)
        for where, what, advice in self.family.impossible():
            if where.any():
                raise ValueError(
                    f"data has {what} {self.observations.name_first(where)}, which "
                    f"family={self.family_name!r} cannot produce. {advice}"
                )
        self.family.check(to_fit)
        _ = self.design, self.shifts  # which refuse new levels
        if to_fit and not self.fixed.keys() >= set(PARAMETERS):
            if np.nanmin(values) == np.nanmax(values):
                raise ValueError("data is constant, so it has no field. Check your selection.")
            if values.ndim > 1 and screening.is_frozen(values):
                raise ValueError(
                    "data has identical frames: the same values are repeated at every time, so "
                    "nothing moves. Check how the frames were put together."
                )
        if to_fit and "beta" not in self.fixed:
            for name in self.terms.measured(self.covariates):
                if np.array_equal(self.variables[name][seen], values[seen]):
                    raise ValueError(
                        f"{self.terms.called(name)} is the data itself, so each value would "
                        "predict itself. Drop it, as with dataset.drop_vars()."
                    )
            has_level = self.intercept and "intercept" not in self.fixed
            covariate_tools.check_rank(names, self.design, seen, has_level)

    def extras(self) -> Iterator[str]:
        """Yield what is estimated on a grid beyond the usual model."""
        if self.observations.on_grid and self.nu == "free":
            yield "the smoothness nu"
        if self.observations.on_grid and self.static:
            yield "a static field"
        if self.drift == "varying":
            yield "a drift that varies over the map"

    def doubts(self, to_fit: bool = True) -> Iterator[str]:
        """Yield whatever in the data may wreck a fit or a prediction. Refuse what surely would."""
        data = self.observations
        if data.lagrangian is not None:
            yield from replace(self, observations=data.on_map).doubts(to_fit)
            return
        yield from screening.of_layout(data, to_fit)
        for name in self.terms.measured(self.covariates):
            used = data.ordered.copy(data=np.where(data.seen, self.variables[name], np.nan))
            used.attrs = used.attrs | self.covariates[name].attrs
            yield from screening.find_codes(used, self.terms.called(name), repeats=True)[0]
        drifts = to_fit and not self.static and not self.fixed.keys() >= {"mu_x", "mu_y"}
        residuals = (lambda: self.least_squares()[2]) if drifts else None
        yield from screening.of_frames(data, residuals, self.is_linked, self.family.censored)
        if to_fit:
            yield from self.family.doubts()


def as_family(data: Observations, family: str, threshold: float | None) -> Observations:
    """Return data with the values that a family takes it to have."""
    if threshold is not None:  # after which a fill code would pass as censored
        screening.check_codes(data.ordered, "data")
    return data.with_values(partial(FAMILIES[family].read, threshold=threshold))
