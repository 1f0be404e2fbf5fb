"""The terms whose sum the family sees: a moving field and a trend."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.jit import Array
from .._core.likelihood import Gaussian, gaussian_at, prior_draw
from .._core.spectrum import PARAMETERS, stationary_variances
from .._data.covariates import Covariates
from .._data.units import unit_of, written
from .parameters import Parameter, Scales, Values
from .priors import Prior, lognormal
from .supports import Sites, Support

# What a draw is conditioned on: the distribution of the residuals from the trend, and their values.
Given = tuple[Gaussian, Array] | None


class Part(ABC):
    """A term of the model."""

    @property
    @abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """Its parameters, with their units, priors and starts."""

    @abstractmethod
    def draw(self, p: Values, sites: Sites, given: Given, rng: np.random.Generator) -> Any:
        """Draw the term at some sites, from its prior if nothing is given."""

    @abstractmethod
    def arguments(self, p: Values, support: Support, design: Array) -> dict[str, Any]:
        """Return its arguments of the support's PyMC distribution."""

    def implied(self, fixed: Values) -> dict[str, float]:
        """Return neutral values for the parameters that cannot affect the model."""
        return {}

    def derived(self, draws: Values, support: Support) -> dict[str, tuple[Array, str]]:
        """Return quantities that are easier to judge than the draws, with their units."""
        return {}


def _forcing_prior(s: Scales) -> Prior:
    return lognormal(s.spread**2 / 2, 2.0, relative=True)


def _drift_prior(s: Scales) -> Prior:
    return Prior("normal", 0.0, s.extent / 2, scale=s.cell)


@dataclass(frozen=True)
class MovingField(Part):
    """The SPDE's field. ``still`` names the drift along any axis of a single cell."""

    still: tuple[str, ...]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        own, diffusion = Parameter, "$length/sqrt($step)"
        return (
            own("rho0", "$length", lambda s: lognormal(s.length / 2, 1.5), lambda s: s.length / 3),
            own("sigma2", "$variance/$step", _forcing_prior, lambda s: s.variance / 2, degree=2),
            own("zeta", "1/$step", lognormal(0.2, 1.5), 0.3),
            own("rho1", diffusion, lambda s: lognormal(s.length / 4, 1.5), lambda s: s.length / 8),
            own("gamma", "ratio", lognormal(1.0, 0.75), 1.2),
            own("alpha", "rad from x toward y", Prior("normal", 0.0, 2.0), 0.6, signed=True),
            own("mu_x", "$length/$step", _drift_prior, 0.0, signed=True),
            own("mu_y", "$length/$step", _drift_prior, 0.0, signed=True),
        )

    def draw(self, p: Values, sites: Sites, given: Given, rng: np.random.Generator) -> Array:
        """Draw by FFBS, at the data's times and the wanted ones together."""
        likelihood, at_data, wanted = sites.timeline
        spde, theta = likelihood.spde, np.array([p[name] for name in PARAMETERS])
        z = rng.standard_normal((len(spde.rows), spde.basis.size))
        if given is None:
            return sites.evaluate(prior_draw(z, spde.dynamics(theta), spde.rows)[wanted])
        gaussian, residuals = given
        if len(z) > len(residuals):
            gaussian = gaussian_at(likelihood, theta)
            residuals = np.zeros((len(z), *residuals.shape[1:]))
            residuals[at_data] = given[1]
        return sites.evaluate(gaussian.field(residuals, z, rng)[wanted])

    def arguments(self, p: Values, support: Support, design: Array) -> dict[str, Any]:
        steps = support.observations.steps
        dt = np.diff(steps).round(12) if len(steps) > 1 else 1.0
        settings = {"dt": dt, "nu": support.nu, "init": support.init, "n_modes": support.n_modes}
        return {name: p[name] for name in PARAMETERS} | settings

    def implied(self, fixed: Values) -> dict[str, float]:
        implied = dict.fromkeys(self.still, 0.0)
        if self.still or fixed.get("rho1") == 0:
            return implied | {"gamma": 1.0, "alpha": 0.0}
        return {"alpha": 0.0} if fixed.get("gamma") == 1 else {}

    def derived(self, draws: Values, support: Support) -> dict[str, tuple[Array, str]]:
        thetas = np.column_stack([draws[name].ravel() for name in PARAMETERS])
        nu, basis, east, north = support.nu, support.basis.reduced, draws["mu_x"], draws["mu_y"]
        variance = [stationary_variances(theta, nu, basis)[1].sum() for theta in thetas]
        bearing = unwrapped(np.degrees(np.arctan2(east, north)), 360.0, 0.0)
        with np.errstate(divide="ignore"):
            return {
                "field_sd": (np.sqrt(variance).reshape(east.shape), "$value"),
                "range": (np.sqrt(8 * nu) * draws["rho0"], "$length"),
                "memory_time": (1 / draws["zeta"], "$steps"),
                "drift_speed": (np.hypot(east, north), "$length/$step"),
                "drift_direction": (bearing, "degrees clockwise from +y (north), toward"),
            }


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

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        level = Parameter("intercept", "$value", _intercept_prior, lambda s: s.mean, True, degree=1)
        return (level,) * self.intercept + tuple(map(self._slope, range(len(self.covariates))))

    def _slope(self, i: int) -> Parameter:
        def prior(s: Scales) -> Prior:
            size = s.covariates[i]
            return Prior("normal", 0.0, 5 * s.spread / size, scale=s.spread / size, relative=True)

        name = list(self.covariates)[i]
        unit = f"$value/{written(unit_of(self.covariates[name])) or 'unit of ' + name}"
        return Parameter("beta", unit, prior, lambda s: s.slopes[i], True, 1, "covariate", name)

    def mean(self, p: Values, design: Array) -> Any:
        """Return the trend where the covariates are ``design``, shape (p, ...)."""
        level = p.get("intercept", 0.0)
        return level + np.tensordot(p["beta"], design, 1) if len(design) else level

    def draw(self, p: Values, sites: Sites, given: Given, rng: np.random.Generator) -> Any:
        return self.mean(p, sites.design)

    def arguments(self, p: Values, support: Support, design: Array) -> dict[str, Any]:
        terms = (p["beta"][i] * covariate for i, covariate in enumerate(design))
        return {"mean": sum(terms, p.get("intercept", 0.0))}
