"""Weigh the peaks of the drift's posterior by their mass, with no drift among them.

Between times that are far apart, some drift always matches patches by chance. Its peak can be the
highest, but it is one of very many places where the prior could have put it, so its mass is small.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from ..._core.jit import Array
from ..._core.spectrum import MU_X, MU_Y, RHO0, RHO1
from ..._model.density import Density
from ..._model.model import Model
from ..._model.priors import Prior
from ..._model.specification import Specification
from ..optimise import curvature, whitening

DRIFT = [MU_X, MU_Y]
# A peak must have so many nats more mass than no drift has: a Bayes factor of 20.
CLEAR = 3.0
# No difference in width makes up for so many nats of height.
_DECISIVE = 25.0


class Peak(NamedTuple):
    """A local mode of a density, with its height."""

    density: Density
    z: Array
    logp: float

    @property
    def theta(self) -> Array:
        """The working parameters."""
        return self.density.values(self.z)[1]

    def log_mass(self) -> float:
        """Return Laplace's approximation, up to a constant that a held drift does not change.

        Half of the automatic prior's mass is moved to drifts of about the field's own size, since
        most real ones are far slower than the map allows.
        """
        model, theta = self.density.model, self.theta
        free = [slot for slot in DRIFT if model.priors.each[slot].kind == "normal"]
        sds, units = np.reshape(
            [(model.priors.each[i].b, model.priors.each[i].scale) for i in free], (-1, 2)
        ).T
        wide = stats.norm.logpdf(theta[free], scale=sds).sum()
        slow = stats.norm.logpdf(theta[free], scale=_feature_speed(model.spec, theta)).sum()
        volume = np.linalg.slogdet(whitening(curvature(self.density, self.z)))[1]
        return (
            self.logp
            + volume
            - np.log(sds / units).sum()
            + np.logaddexp(0.0, slow - wide)
            - math.log(2)
        )


def heaviest(peaks: list[Peak]) -> Peak:
    """Return the peak of the most mass. Those of one height are taken to be one peak."""
    best, *others = sorted(peaks, key=lambda peak: -peak.logp)
    rivals = [peak for peak in others if 0.5 < best.logp - peak.logp < 2 * CLEAR]
    return max([best, *rivals], key=Peak.log_mass) if rivals else best


def may_be_still(spec: Specification) -> bool:
    """Say whether the drift is free, with its automatic prior."""
    is_automatic = spec.priors.base == "auto" and spec.priors.user.keys().isdisjoint(
        ("mu_x", "mu_y")
    )
    return is_automatic and spec.field.drift == "constant" and spec.has_free_drift


def without_drift(model: Model) -> Model:
    """Return the model with its free drift held at zero."""
    each = list(model.priors.each)
    for slot in DRIFT:
        each[slot] = each[slot] if each[slot].kind == "fixed" else Prior("fixed", 0.0)
    return replace(model, priors=replace(model.priors, each=tuple(each)))


def shows_drift(moving: Peak, still: Peak) -> bool:
    """Say whether a peak clearly outweighs no drift. To do so, it must first be clearly higher."""
    gain = moving.logp - still.logp
    return gain > _DECISIVE or (gain > CLEAR and moving.log_mass() - still.log_mass() > CLEAR)


def _feature_speed(spec: Specification, theta: Array) -> float:
    """Return the speed at which features move by their own size from one look to the next."""
    interval = spec.scales.interval
    size = math.sqrt(theta[RHO0] ** 2 + theta[RHO1] ** 2 * interval)
    return min(size, spec.scales.extent / 2) / interval


def slow_drift(spec: Specification, theta: Array) -> float:
    """Return an sd for the drift's prior, within which no patch can match another by chance."""
    return _feature_speed(spec, theta) / 3


def has_missed_drift(density: Density, z: Array) -> bool:
    """Say whether the data pulls so hard at a drift's narrow prior that it shows one after all.

    The pilot's model is rough, and can miss that. This is the score test, at the mode ``z``.
    """
    model = density.model
    if not model.spec.slow_drift:
        return False
    at = np.flatnonzero(np.isin(model.coordinates.free, DRIFT))
    prior = model.priors.each[model.coordinates.free[at[0]]]
    precision, axes = (prior.scale / prior.b) ** 2, np.eye(len(z))[:, at]

    def likelihood(drift: Array) -> tuple[float, Array]:
        logp, gradient = density(z + axes @ (drift - z[at]))
        return logp + precision * (drift @ drift) / 2, gradient[at] + precision * drift

    information = curvature(likelihood, z[at], 3 * np.eye(len(at)) / math.sqrt(precision))
    values, vectors = np.linalg.eigh(information)
    score = vectors.T @ (likelihood(z[at])[1] + information @ z[at])  # at no drift
    return bool(np.sum(score**2 / np.maximum(values, precision / 9)) / 2 > CLEAR + 1)
