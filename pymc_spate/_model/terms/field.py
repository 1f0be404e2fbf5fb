"""The terms that the solver integrates out: the SPDE's field, and what stays put."""

import math
from dataclasses import dataclass

import numpy as np

from ..._core.jit import Array
from ..._data.observations import Observations
from ..._solvers import Field, Solver
from ..parameters import Parameter, Scales, Values
from ..priors import Prior, lognormal
from .base import Term

_ENOUGH_PLACES = 8  # for a static field


def _forcing_prior(s: Scales) -> Prior:
    return lognormal(s.spread**2 / 2 / s.interval, 2.0, relative=True)


def _drift_prior(s: Scales) -> Prior:
    sd = s.slow_drift or s.extent / 2 / s.interval
    return Prior("normal", 0.0, sd, scale=s.cell / s.interval)


_SPDE = (
    Parameter("rho0", "$length", lambda s: lognormal(s.length / 2, 1.5), lambda s: s.length / 3),
    Parameter(
        "sigma2", "$variance/$step", _forcing_prior, lambda s: s.variance / 2 / s.interval, degree=2
    ),
    Parameter(
        "zeta", "1/$step", lambda s: lognormal(0.2 / s.interval, 1.5), lambda s: 0.3 / s.interval
    ),
    Parameter(
        "rho1",
        "$length/sqrt($step)",
        lambda s: lognormal(s.length / 4 / math.sqrt(s.interval), 1.5),
        lambda s: s.length / 8 / math.sqrt(s.interval),
    ),
    Parameter("gamma", "ratio", lognormal(1.0, 0.75), 1.2),
    Parameter("alpha", "rad from x toward y", Prior("normal", 0.0, 2.0), 0.6, signed=True),
    Parameter("mu_x", "$length/$step", _drift_prior, 0.0, signed=True),
    Parameter("mu_y", "$length/$step", _drift_prior, 0.0, signed=True),
)
_NU = Parameter("nu", "1", lognormal(1.0, 0.5), 1.0)
_INERTIA = Parameter(
    "inertia", "$steps", lambda s: lognormal(s.interval / 2, 1.0), lambda s: s.interval / 2
)


@dataclass(frozen=True)
class MovingField(Term):
    """The SPDE's field. ``still`` names the drift along any axis of a single cell."""

    field: Field
    still: tuple[str, ...]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        optional = [
            parameter for parameter in (_NU, _INERTIA) if parameter.name in self.field.names
        ]
        return (*_SPDE, *optional)

    def implied(self, fixed: Values) -> dict[str, float]:
        if fixed.get("sigma2") == 0:
            zeros = dict.fromkeys(("rho1", "alpha", "mu_x", "mu_y"), 0.0)
            return zeros | dict.fromkeys(("rho0", "zeta", "gamma"), 1.0)
        implied = dict.fromkeys(self.still, 0.0)
        if self.field.is_spatial:  # with this damping, sigma2 is the field's variance
            implied |= {"zeta": 0.5, "rho1": 0.0, "mu_x": 0.0, "mu_y": 0.0}
        if self.still or fixed.get("rho1", implied.get("rho1")) == 0:
            return implied | {"gamma": 1.0, "alpha": 0.0}
        return {"alpha": 0.0} if fixed.get("gamma") == 1 else {}

    def derived(self, draws: Values, solver: Solver) -> dict[str, tuple[Array, str]]:
        thetas = np.column_stack([column.ravel() for column in draws.values()])
        nu, east, north = draws.get("nu", self.field.nu), draws["mu_x"], draws["mu_y"]
        in_space = {
            "field_sd": (np.sqrt(solver.variances(thetas)).reshape(east.shape), "$value"),
            "range": (np.sqrt(8 * nu) * draws["rho0"], "$length"),
        }
        if self.field.is_spatial:
            return in_space
        bearing = unwrapped(np.degrees(np.arctan2(east, north)), 360.0, 0.0)
        with np.errstate(divide="ignore"):
            return in_space | {
                "memory_time": (1 / draws["zeta"], "$steps"),
                "drift_speed": (np.hypot(east, north), "$length/$step"),
                "drift_direction": (bearing, "degrees clockwise from +y (north), toward"),
            }


def unwrapped(angles: Array, period: float, lowest: float) -> Array:
    """Put angles in the window around their circular mean, with that at or above ``lowest``."""
    centre = np.angle(np.exp(2j * np.pi * angles / period).sum()) * period / (2 * np.pi)
    centre = (centre - lowest) % period + lowest
    return angles - period * np.round((angles - centre) / period)


def _static_prior(s: Scales) -> Prior:
    return Prior("half_normal", b=s.spread / 2, lower=0.0, scale=s.spread, relative=True)


def _static_start(s: Scales) -> float:
    return math.sqrt(s.variance) / 4


class StaticField(Term):
    """A field that stays put. Its correlation is ``exp(-2 distance / static_range)``."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (
            Parameter("static_sd", "$value", _static_prior, _static_start, degree=1),
            Parameter(
                "static_range",
                "$length",
                lambda s: lognormal(s.extent / 3, 1.0),
                lambda s: s.extent / 3,
            ),
        )

    def implied(self, fixed: Values) -> dict[str, float]:
        return {"static_range": 1.0} if fixed.get("static_sd") == 0 else {}


class StationEffects(Term):
    """A lasting random effect at each position, independent of the others."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("station_sd", "$value", _static_prior, _static_start, degree=1),)


_STATIC_TERMS = {"field": StaticField(), "stations": StationEffects()}


def field_terms(field: Field, data: Observations) -> tuple[MovingField, tuple[Term, ...]]:
    """Return the moving field at some data, and the static terms."""
    axes = {"mu_x": data.x, "mu_y": data.y} if data.on_grid else {}
    still = tuple(name for name, axis in axes.items() if len(axis) == 1)
    return MovingField(field, still), tuple(_STATIC_TERMS[name] for name in field.static)


def static_parts(data: Observations, wanted: bool) -> tuple[str, ...]:
    """Name the static parts that stations or rows can tell of; if ``wanted``, all they can have.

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
    parts = []
    if np.count_nonzero(visits) >= _ENOUGH_PLACES:
        parts.append("field")
    if is_revisited.sum() >= 2 and is_revisited[site].mean() >= 0.25:
        parts.append("stations")
    return tuple(parts)
