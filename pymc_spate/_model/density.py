"""The log posterior of the parameters given the latent variables, straight from the kernels."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .._core.jit import Array, kernel
from .likelihoods.transformed import Transformed
from .model import Latent, Model


@kernel
def _add_product(d_z: Array, slopes: Array, d_theta: Array) -> float:
    """Add a gradient in the working parameters to that in the coordinates; return its sum."""
    for i in range(len(d_z)):
        for slot in range(len(d_theta)):
            d_z[i] += slopes[1, i, slot] * d_theta[slot]
    return d_theta.sum()


class Density(ABC):
    """The log density of the coordinates ``z``. Without the prior, it is the likelihood."""

    def __init__(self, model: Model, latent: Latent, with_prior: bool) -> None:
        self.model, self.latent, self.with_prior = model, latent, with_prior
        self.coordinates, self._effects = model.coordinates, model.effect_whitening

    @abstractmethod
    def _log_likelihood(self, theta: Array) -> float:
        """Return the log density of the data and the latent cells, given working values."""

    @abstractmethod
    def _gradient(self, theta: Array) -> tuple[float, Array]:
        """Return `_log_likelihood`, and its gradient."""

    @abstractmethod
    def in_mean(self, theta: Array) -> Callable[[Array], tuple[float, Array]]:
        """Return `_gradient` up to a constant, for values that differ only in the mean's."""

    def values(self, z: Array) -> Array:
        """Return the natural and the working ``theta``."""
        return self.model.values(z, self.latent.effects)

    def latent_at(self, theta: Array) -> Latent:
        """Return the latent variables, as they have followed the parameters to other values."""
        return self.latent

    def left_out(self, theta: Array) -> float:
        """Return the log Jacobian of a transform that is held."""
        return 0.0

    @property
    def has_whole_gradient(self) -> bool:
        """Whether no transform is held."""
        return True

    def logp(self, z: Array) -> float:
        """Return the log density alone."""
        (_, theta), _, logp, _ = self.coordinates.evaluate(z)
        logp = logp if self.with_prior else 0.0
        if self._effects is not None and math.isfinite(logp):
            theta, added = self._effects.apply(theta, self.latent.effects)
            logp += added
        if math.isfinite(logp):
            logp += self._log_likelihood(theta)
        return logp if math.isfinite(logp) else -math.inf

    def __call__(self, z: Array) -> tuple[float, Array]:
        """Return the log density and its gradient; minus infinity where there is none."""
        values, slopes, logp, d_z = self.coordinates.evaluate(z)
        theta = plain = values[1]
        if not self.with_prior:
            logp, d_z = 0.0, np.zeros(len(z))
        if self._effects is not None and math.isfinite(logp):
            theta, added = self._effects.apply(plain, self.latent.effects)
            logp += added
        if math.isfinite(logp):
            log_likelihood, d_theta = self._gradient(theta)
            if self._effects is not None:
                d_theta = self._effects.pull_back(plain, self.latent.effects, theta, d_theta)
            if math.isfinite(log_likelihood + _add_product(d_z, slopes, d_theta)):
                return logp + log_likelihood, d_z
        return -math.inf, np.zeros(len(z))


class GaussianDensity(Density):
    """The field is integrated out, and the imputed values are held.

    They were completed at the parameters ``theta``. With a transform ``held`` there, no gradient
    needs an FFT, and the transform's Jacobian is left out.
    """

    def __init__(
        self, model: Model, latent: Latent, theta: Array, with_prior: bool, held: bool
    ) -> None:
        super().__init__(model, latent, with_prior)
        self.solver, self.mean = model.solver, model.mean
        self._level, self._beta = model.spec.slots.get("intercept"), model.spec.slots.get("beta")
        self._cells, self._transform = latent.cells, None
        if self.coordinates.has_free_transform:
            if self._cells is None:
                self._cells = model.working_values(theta)
            if not held:
                p = self.coordinates.of_likelihood(theta)
                self._transform = model.transform.follow(self._cells.copy(), p)
        if self._cells is None:
            self._data = model.transformed_values
        elif self._transform is None:
            self._data = self.solver.to_data(self._cells)

    @property
    def has_whole_gradient(self) -> bool:
        return self._transform is not None or not self.coordinates.has_free_transform

    def left_out(self, theta: Array) -> float:
        if self.has_whole_gradient or self._cells is None:
            return 0.0
        p = self.coordinates.of_likelihood(theta)
        return self.model.transform.follow(self._cells, p)(p).log_jacobian

    def latent_at(self, theta: Array) -> Latent:
        if self._transform is None or self.latent.cells is None:
            return self.latent
        cells = self._transform(self.coordinates.of_likelihood(theta)).values
        return self.latent._replace(cells=cells)

    def _centred(self, theta: Array) -> tuple[Array, float, Transformed | None]:
        """Return the data less all of its mean but a constant, that level, and any transform."""
        if self._transform is None:
            data, transformed = self._data, None
        else:
            transformed = self._transform(self.coordinates.of_likelihood(theta))
            data = self.solver.to_data(transformed.values)
        if self._beta:
            data = data - (theta[self._beta] @ self.mean.transformed_columns).reshape(data.shape)
        if self.mean.designs:
            terms = self.mean.of_linear_terms(self.model.spec.named(theta))
            data = data - self.solver.to_data(np.asarray(terms))
        return data, 0.0 if self._level is None else theta[self._level], transformed

    def _log_likelihood(self, theta: Array) -> float:
        data, level, transformed = self._centred(theta)
        log_jacobian = transformed.log_jacobian if transformed else 0.0
        return self.solver.log_prob(theta, data, level) + log_jacobian

    def _gradient(self, theta: Array) -> tuple[float, Array]:
        data, level, transformed = self._centred(theta)
        in_data = bool(self._beta or transformed or self.mean.designs)
        value, d_data, d_level, d_theta = self.solver.log_prob_and_grad(theta, data, level, in_data)
        if self._level is not None:
            d_theta[self._level] = d_level
        if self._beta:
            d_theta[self._beta] = -(self.mean.transformed_columns @ d_data.ravel())
        if self.mean.designs:
            self.mean.pull_back_linear_terms(-self.solver.to_values(d_data), d_theta)
        if transformed:
            value += transformed.log_jacobian
            d_values = self.solver.to_values(d_data)
            d_theta[self.coordinates.likelihood_slots] = transformed.pull_back(d_values)
        return value, d_theta

    def in_mean(self, theta: Array) -> Callable[[Array], tuple[float, Array]]:
        gaussian, cells = self.solver.factor(theta), self.latent_at(theta).cells
        values = self.model.working_values(theta) if cells is None else cells

        def log_likelihood(moved: Array) -> tuple[float, Array]:
            residuals, d_theta = values - self.mean(moved), np.zeros(len(moved))
            score = gaussian.score(residuals)
            self.mean.pull_back(-score, d_theta)
            return 0.5 * float(np.vdot(score, residuals)), d_theta

        return log_likelihood


class NonGaussianDensity(Density):
    """The whitened field is held, so that the field itself follows the parameters."""

    def __init__(self, model: Model, latent: Latent, with_prior: bool) -> None:
        super().__init__(model, latent, with_prior)
        assert latent.cells is not None
        self.whitened = latent.cells[model.imputed]

    def _log_likelihood(self, theta: Array) -> float:
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            return self.model.field_whitening.at(theta).log_prob(self.whitened)
        return -math.inf

    def _gradient(self, theta: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            return self.model.field_whitening.at(theta).log_prob_and_grad(self.whitened)
        return -math.inf, np.zeros(len(theta))

    def in_mean(self, theta: Array) -> Callable[[Array], tuple[float, Array]]:
        return lambda moved: self.model.field_whitening.at(moved).in_mean(self.whitened)


def density_of(
    model: Model, latent: Latent, theta: Array, with_prior: bool = True, held: bool = False
) -> Density:
    """Return the density given latent variables, whose cells were completed at ``theta``."""
    if model.likelihood.is_gaussian:
        return GaussianDensity(model, latent, theta, with_prior, held)
    return NonGaussianDensity(model, latent, with_prior)
