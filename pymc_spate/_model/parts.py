"""The terms whose sum the family sees: a moving field, a trend, and what stays put."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.jit import Array
from .._core.spectrum import PARAMETERS
from .._data.covariates import Covariates
from .._data.observations import Observations
from .._data.units import unit_of, written
from .._solvers import Solver
from .parameters import Parameter, Scales, Values
from .priors import Prior, lognormal


class Part(ABC):
    """A term of the model."""

    @property
    @abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """Its parameters, with their units, priors and starts."""

    def arguments(self, p: Values, design: Array) -> dict[str, Any]:
        """Return its arguments of the support's PyMC distribution."""
        return {own.name: p[own.name] for own in self.parameters}

    def implied(self, fixed: Values) -> dict[str, float]:
        """Return neutral values for the parameters that cannot affect the model."""
        return {}

    def derived(self, draws: Values, solver: Solver) -> dict[str, tuple[Array, str]]:
        """Return quantities that are easier to judge than the draws, with their units."""
        return {}


def _forcing_prior(s: Scales) -> Prior:
    return lognormal(s.spread**2 / 2 / s.interval, 2.0, relative=True)


def _diffusion_prior(s: Scales) -> Prior:
    return lognormal(s.length / 4 / math.sqrt(s.interval), 1.5)


def _diffusion_start(s: Scales) -> float:
    return s.length / 8 / math.sqrt(s.interval)


def _drift_prior(s: Scales) -> Prior:
    sd = s.slow_drift or s.extent / 2 / s.interval
    return Prior("normal", 0.0, sd, scale=s.cell / s.interval)


def _forcing_start(s: Scales) -> float:
    return s.variance / 2 / s.interval


def _inertia(s: Scales) -> float:
    return s.interval / 2


@dataclass(frozen=True)
class MovingField(Part):
    """The SPDE's field. ``still`` names the drift along any axis of a single cell."""

    still: tuple[str, ...]
    nu: float | str  # or "free"
    order: int = 1
    is_spatial: bool = False  # whether it is one map, with no dynamics

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        own, diffusion = Parameter, "$length/sqrt($step)"
        return (
            own("rho0", "$length", lambda s: lognormal(s.length / 2, 1.5), lambda s: s.length / 3),
            own("sigma2", "$variance/$step", _forcing_prior, _forcing_start, degree=2),
            own(
                "zeta",
                "1/$step",
                lambda s: lognormal(0.2 / s.interval, 1.5),
                lambda s: 0.3 / s.interval,
            ),
            own("rho1", diffusion, _diffusion_prior, _diffusion_start),
            own("gamma", "ratio", lognormal(1.0, 0.75), 1.2),
            own("alpha", "rad from x toward y", Prior("normal", 0.0, 2.0), 0.6, signed=True),
            own("mu_x", "$length/$step", _drift_prior, 0.0, signed=True),
            own("mu_y", "$length/$step", _drift_prior, 0.0, signed=True),
            *[own("nu", "1", lognormal(1.0, 0.5), 1.0)] * (self.nu == "free"),
            *[own("inertia", "$steps", lambda s: lognormal(_inertia(s), 1.0), _inertia)]
            * (self.order == 2),
        )

    def arguments(self, p: Values, design: Array) -> dict[str, Any]:
        second = {"order": 2, "inertia": p["inertia"]} if self.order == 2 else {}
        return {name: p[name] for name in PARAMETERS} | {"nu": p.get("nu", self.nu)} | second

    def implied(self, fixed: Values) -> dict[str, float]:
        implied = dict.fromkeys(self.still, 0.0)
        if fixed.get("sigma2") == 0:
            still = dict.fromkeys(("rho1", "alpha", "mu_x", "mu_y"), 0.0)
            return still | dict.fromkeys(("rho0", "zeta", "gamma"), 1.0)
        if self.is_spatial:  # with this damping, sigma2 is the field's variance
            implied |= {"zeta": 0.5, "rho1": 0.0, "mu_x": 0.0, "mu_y": 0.0}
        if self.still or fixed.get("rho1", implied.get("rho1")) == 0:
            return implied | {"gamma": 1.0, "alpha": 0.0}
        return {"alpha": 0.0} if fixed.get("gamma") == 1 else {}

    def derived(self, draws: Values, solver: Solver) -> dict[str, tuple[Array, str]]:
        variance = solver.variances(np.column_stack([own.ravel() for own in draws.values()]))
        nu, east, north = draws.get("nu", self.nu), draws["mu_x"], draws["mu_y"]
        bearing = unwrapped(np.degrees(np.arctan2(east, north)), 360.0, 0.0)
        in_space = {
            "field_sd": (np.sqrt(variance).reshape(east.shape), "$value"),
            "range": (np.sqrt(8 * nu) * draws["rho0"], "$length"),
        }
        with np.errstate(divide="ignore"):
            in_time = {
                "memory_time": (1 / draws["zeta"], "$steps"),
                "drift_speed": (np.hypot(east, north), "$length/$step"),
                "drift_direction": (bearing, "degrees clockwise from +y (north), toward"),
            }
        return in_space if self.is_spatial else in_space | in_time


def unwrapped(angles: Array, period: float, lowest: float) -> Array:
    """Put angles in the window around their circular mean, with that at or above ``lowest``."""
    centre = np.angle(np.exp(2j * np.pi * angles / period).sum()) * period / (2 * np.pi)
    centre = (centre - lowest) % period + lowest
    return angles - period * np.round((angles - centre) / period)


def _intercept_prior(s: Scales) -> Prior:
    # The working values move by about one when the link does, so the intercept needs that room too.
    room = 2 * math.hypot(s.spread, s.free_link)
    return Prior("normal", s.mean, room, centre=s.mean, scale=s.spread, relative=True)


@dataclass(frozen=True, eq=False)
class Trend(Part):
    """``intercept + covariates @ beta``."""

    intercept: bool
    covariates: Covariates
    columns: list[str]  # the label of each coefficient

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        level = Parameter("intercept", "$value", _intercept_prior, lambda s: s.mean, True, degree=1)
        return (level,) * self.intercept + tuple(map(self._slope, range(len(self.columns))))

    def _slope(self, i: int) -> Parameter:
        def prior(s: Scales) -> Prior:
            size, room = s.covariates[i], 5 * math.hypot(s.spread, s.carried)
            mean, sd = (0.0, room / size) if s.coefficients is None else s.coefficients[i]
            return Prior("normal", float(mean), float(sd), scale=s.spread / size, relative=True)

        name = self.columns[i]
        unit = "$value"
        if name in self.covariates:
            unit += f"/{written(unit_of(self.covariates[name])) or 'unit of ' + name}"
        return Parameter("beta", unit, prior, lambda s: s.slopes[i], True, 1, "covariate", name)

    def mean(self, p: Values, design: Array) -> Any:
        """Return the trend where the covariates are ``design``, shape (p, ...)."""
        level = p.get("intercept", 0.0)
        return level + np.tensordot(p["beta"], design, 1) if len(design) else level

    def arguments(self, p: Values, design: Array) -> dict[str, Any]:
        terms = (p["beta"][i] * covariate for i, covariate in enumerate(design))
        return {"mean": sum(terms, p.get("intercept", 0.0))}


def _static_prior(s: Scales) -> Prior:
    return Prior("half_normal", b=s.spread / 2, lower=0.0, scale=s.spread, relative=True)


def _static_start(s: Scales) -> float:
    return math.sqrt(s.variance) / 4


@dataclass(frozen=True)
class StaticField(Part):
    """A field that stays put. Its correlation is ``exp(-2 distance / static_range)``."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (
            Parameter("static_sd", "$value", _static_prior, _static_start, degree=1),
            Parameter("static_range", "$length", lambda s: lognormal(s.extent / 3, 1.0), _reach),
        )

    def implied(self, fixed: Values) -> dict[str, float]:
        return {"static_range": 1.0} if fixed.get("static_sd") == 0 else {}


def _reach(s: Scales) -> float:
    return s.extent / 3


@dataclass(frozen=True)
class StationEffects(Part):
    """A lasting offset at each position, independent of the others."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("station_sd", "$value", _static_prior, _static_start, degree=1),)


STATIC_PARTS = {"field": StaticField(), "stations": StationEffects()}
_ENOUGH_PLACES = 8


def static_parts(data: Observations, wanted: bool) -> tuple[str, ...]:
    """Name the `STATIC_PARTS` that data can say anything of; if ``wanted``, all it can have.

    With few times, what stays put is hard to tell from what fades slowly. The posterior then says
    so, where leaving it out would hold the drift back.
    """
    first, *others = np.nonzero(data.seen)
    site, frame = data.site[others[0] if others else first], data.frame[first]
    if wanted:
        return ("field", "stations") if np.bincount(site).max(initial=0) > 1 else ("field",)
    if data.is_single_time:
        return ()
    visits = np.bincount(np.unique(frame * data.n_sites + site) % data.n_sites)
    is_revisited = visits > 1
    has_field = np.count_nonzero(visits) >= _ENOUGH_PLACES
    has_stations = is_revisited.sum() >= 2 and is_revisited[site].mean() >= 0.25
    return ("field",) * bool(has_field) + ("stations",) * bool(has_stations)
