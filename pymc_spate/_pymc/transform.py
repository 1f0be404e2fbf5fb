"""The partly centred transform of a latent field.

The field is written as the FFBS draw given made-up data with Gaussian noise, driven by the sampled
variable. Modes that such data would pin down come out centred, and the rest non-centred. The closer
that data is to the model's likelihood, the closer the sampled variable is to standard normals that
ignore the parameters. It is a change of variables, so the posterior is exact for any data.
"""

from abc import abstractmethod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from .._core.jit import Array
from .._ops.filters import Colour, Score, Whiten
from .layout import Inputs, Layout, is_zero


def _first_order_like(dynamics: Any, inputs: Inputs) -> Any:
    """Return the first-order dynamics with the variance and lag-one covariance of second-order."""
    g, q, b = dynamics[..., :2, :], dynamics[..., 2:3, :], dynamics[..., 5:, :]
    ratio = (inputs.inertia[..., None] * inputs.rate)[..., None, None, :]
    unknown = dynamics[..., :1, 3:4, :] * (1 + ratio)  # the variance of u, given the field
    kept = (g**2).sum(axis=-2, keepdims=True)
    return pt.concatenate([g * (1 + b * ratio), q + kept * b**2 * unknown], axis=-2)


class PartlyCentred(Transform):
    """Map a field, shape (..., T, ny, nx), to nearly standard normals, shape (..., T, K)."""

    name = "whitened"
    ndim_supp = 3
    layout: Layout

    @abstractmethod
    def noise(self, inputs: Inputs) -> Any:
        """Return the variance of the made-up data's noise."""

    @abstractmethod
    def shift(self, coefs: Any, inputs: Inputs, sign: int) -> Any:
        """Add to coefficients, or take away, where that data puts the field less its mean."""

    def _arguments(self, inputs: Inputs) -> tuple[Any, Any, Any]:
        dynamics = self.layout.dynamics(inputs)
        if self.layout.order == 2:
            dynamics = _first_order_like(dynamics, inputs)
        if not is_zero(inputs.tau2):
            # Noise makes each mode an ARMA process. The autoregression with about the same
            # variance and lag-one covariance is as good a change of variables.
            tau2, first = pt.shape_padright(inputs.tau2, 3), dynamics[..., :1, 2:, :]
            g, q = dynamics[..., :2, :] * first / (first + tau2), dynamics[..., 2:, :] + tau2
            dynamics = pt.concatenate([g, q], axis=-2)
        return dynamics, self.noise(inputs), self.layout.rows

    def forward(self, value: Any, rng: Any, size: Any, *params: Any) -> Any:
        """Return the sampled variable of a field."""
        inputs = Inputs(*params)
        coefs = self.shift(self.layout.analyse(value - inputs.mean), inputs, -1)
        return Whiten().apply(coefs, *self._arguments(inputs))

    def backward(self, value: Any, rng: Any, size: Any, *params: Any) -> Any:
        """Return the field of a sampled variable."""
        inputs = Inputs(*params)
        coefs = Colour().apply(value, *self._arguments(inputs))[0]
        field = self.layout.to_values(self.shift(coefs, inputs, 1))
        return field if is_zero(inputs.mean) else inputs.mean + field

    def log_jac_det(self, value: Any, rng: Any, size: Any, *params: Any) -> Any:
        """Return the log-determinant of `backward`, with the batch shape."""
        return Colour().apply(value, *self._arguments(Inputs(*params)))[1]


class Hinted(PartlyCentred):
    """The made-up data is a typical value of the mean, ``centre``, and its noise is the hint.

    So an unknown mean is centred as far as the field is. Otherwise an intercept could move only
    together with the modes that the data pins down. ``centre`` is None if the mean is known.
    """

    def __init__(self, layout: Layout, centre: Array | None) -> None:
        self.layout, self.centre = layout, centre

    def noise(self, inputs: Inputs) -> Any:
        return pt.minimum(inputs.hint, np.float64(1e100))

    def shift(self, coefs: Any, inputs: Inputs, sign: int) -> Any:
        if self.centre is None:
            return coefs
        dynamics, hint, _ = self._arguments(inputs)
        variance = dynamics[..., :1, 2, :]
        share = -sign * variance / (variance + pt.shape_padright(hint, 2))
        parts, level = self.layout.split(inputs.mean - self.centre)
        if parts:
            coefs = coefs + share[..., self.layout.basis.mode_of] * pt.add(*parts)
        return coefs[..., 0].inc(share[..., 0] * level)


class Guided(PartlyCentred):
    """The made-up data has coefficients ``data``, shape (..., T, K), and a noise ``variance``."""

    def __init__(self, layout: Layout, data: Any, variance: Any) -> None:
        self.layout, self.data, self.variance = layout, pt.as_tensor(data), pt.as_tensor(variance)

    def noise(self, inputs: Inputs) -> Any:
        return self.variance

    def shift(self, coefs: Any, inputs: Inputs, sign: int) -> Any:
        layout, residual = self.layout, self.data
        if not is_zero(inputs.mean):
            parts, level = layout.split(inputs.mean)
            residual = (residual - pt.add(*parts) if parts else residual)[..., 0].inc(-level)
        noise = inputs.tau2 + self.variance
        score = Score(layout.order).apply(residual, layout.dynamics(inputs), noise, layout.rows)
        return coefs + sign * (residual + pt.shape_padright(self.variance, 2) * score)
