"""The log posterior and its gradient, straight from the kernels."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from .._core.jit import Array, kernel
from .model import Model


@kernel
def _add_product(d_z: Array, slopes: Array, d_theta: Array) -> float:
    """Add a gradient in the working parameters to that in the coordinates; return its sum."""
    for i in range(len(d_z)):
        for slot in range(len(d_theta)):
            d_z[i] += slopes[1, i, slot] * d_theta[slot]
    return d_theta.sum()


class Density:
    """The density of the coordinates, with the field integrated out and the unseen cells held.

    ``latent`` has the working latent values, completed at the parameters ``theta``. It is None if
    none is unseen. Without the prior, this is the likelihood. With the link ``held`` at
    ``theta``, no gradient needs a transform, and the link's Jacobian is left out.
    """

    def __init__(
        self,
        model: Model,
        latent: Array | None,
        theta: Array,
        with_prior: bool = True,
        held: bool = False,
    ) -> None:
        self.model, self.latent, self.with_prior = model, latent, with_prior
        self.solver, self.coordinates = model.solver, model.coordinates
        self.likelihood = model.solver.likelihood
        self.level, self.beta = (model.spec.slots.get(name) for name in ("intercept", "beta"))
        self.link = None
        if self.coordinates.free_link:
            latent = model.latent(theta) if latent is None else latent
            if not held:
                self.link = model.direct.follow(latent.copy(), self.coordinates.link(theta))
        if not self.link:
            self.data = model.fixed_data if latent is None else self.likelihood.to_data(latent)

    def left_out(self, theta: Array) -> float:
        """Return the Jacobian of a link that is held."""
        if self.link or self.latent is None or not self.coordinates.free_link:
            return 0.0
        own = self.coordinates.link(theta)
        return self.model.direct.follow(self.latent, own)(own)[1]

    def latent_at(self, theta: Array) -> Array:
        """Return the completed values at other parameters."""
        assert self.latent is not None
        return self.link(self.coordinates.link(theta))[0] if self.link else self.latent

    def _residuals(self, theta: Array) -> tuple[Array, float, float, Any]:
        """Return the data less the slopes, the level, and the link's Jacobian and pull-back."""
        log_jacobian, pull_back = 0.0, None
        if self.link:
            latent, log_jacobian, pull_back = self.link(self.coordinates.link(theta))
        data = self.likelihood.to_data(latent) if self.link else self.data
        if self.beta:
            data = data - (theta[self.beta] @ self.model.design_data).reshape(data.shape)
        if self.model.spec.shifts:
            data = data - self.likelihood.to_data(self.model.shifted(self.model.spec.named(theta)))
        return data, 0.0 if self.level is None else theta[self.level], log_jacobian, pull_back

    def logp(self, z: Array) -> float:
        """Return the log density alone."""
        (_, theta), _, logp, _ = self.coordinates.evaluate(z)
        logp = logp if self.with_prior else 0.0
        if math.isfinite(logp):
            data, level, log_jacobian, _ = self._residuals(theta)
            logp += self.solver.loglik(theta, data, level) + log_jacobian
        return logp if math.isfinite(logp) else -math.inf

    def __call__(self, z: Array) -> tuple[float, Array]:
        """Return the log density and its gradient; minus infinity where there is none."""
        both, slopes, logp, d_logp = self.coordinates.evaluate(z)
        if not self.with_prior:
            logp, d_logp = 0.0, np.zeros(len(z))
        if not math.isfinite(logp):
            return -math.inf, np.zeros(len(z))
        theta, likelihood, link, beta = both[1], self.likelihood, self.link, self.beta
        data, level, log_jacobian, pull_back = self._residuals(theta)
        shifts = self.model.spec.shifts
        loglik, d_data, d_level, d_theta = self.solver.gradient(
            theta, data, level, bool(beta or link or shifts)
        )
        if self.level is not None:
            d_theta[self.level] = d_level
        if beta:
            d_theta[beta] = -(self.model.design_data @ d_data.ravel())
        if shifts:
            self.model.shifted_back(-likelihood.to_values(d_data), d_theta)
        loglik += log_jacobian
        if link:
            d_theta[self.coordinates.link_slots] = pull_back(likelihood.to_values(d_data))
        if not math.isfinite(loglik + _add_product(d_logp, slopes, d_theta)):
            return -math.inf, np.zeros(len(z))
        return logp + loglik, d_logp


class LinkedDensity(Density):
    """The same under a linked family, whose ``latent`` holds the normals of `Centring`."""

    def __init__(self, model: Model, latent: Array, with_prior: bool = True) -> None:
        self.model, self.latent, self.with_prior, self.link = model, latent, with_prior, None
        self.coordinates, self.normals = model.coordinates, latent[model.unseen]

    def logp(self, z: Array) -> float:
        (_, theta), _, logp, _ = self.coordinates.evaluate(z)
        logp = logp if self.with_prior else 0.0
        if math.isfinite(logp):
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                logp += self.model.centring.at(theta).loglik(self.normals)
                return logp if math.isfinite(logp) else -math.inf
        return -math.inf

    def __call__(self, z: Array) -> tuple[float, Array]:
        (_, theta), slopes, logp, d_logp = self.coordinates.evaluate(z)
        if not self.with_prior:
            logp, d_logp = 0.0, np.zeros(len(z))
        if math.isfinite(logp):
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                loglik, d_theta = self.model.centring.at(theta).gradient(self.normals)
                if math.isfinite(loglik + _add_product(d_logp, slopes, d_theta)):
                    return logp + loglik, d_logp
        return -math.inf, np.zeros(len(z))


def density_of(
    model: Model, latent: Array | None, theta: Array, with_prior: bool = True, held: bool = False
) -> Density:
    """Return the `Density` that suits a model's family."""
    if not model.spec.is_linked:
        return Density(model, latent, theta, with_prior, held)
    assert latent is not None
    return LinkedDensity(model, latent, with_prior)
