"""The partial non-centring of a latent field on a grid, as a PyMC transform.

It is that of `_model/field_whitening.py`, over the same kernels: the field is its posterior mean
given Gaussian pseudo-observations, plus their posterior Cholesky factor times the sampled variable.
Modes that the pseudo-observations would pin down come out centred, and the rest non-centred. It is
a change of variables, so the posterior is exact for any pseudo-observations.
"""

from abc import abstractmethod

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorLike, TensorVariable

from .._core.jit import Array, Indices
from .._core.posterior_factor import autoregression, with_nugget
from .._ops.filters import Colour, Score, Whiten
from .layout import Inputs, Layout, is_zero


class PartlyCentred(Transform):
    """Map a field, shape (..., T, ny, nx), to nearly standard normals, shape (..., T, K)."""

    name = "whitened"
    ndim_supp = 3
    layout: Layout

    @abstractmethod
    def _variance(self, inputs: Inputs) -> TensorVariable:
        """Return that of the pseudo-observations."""

    @abstractmethod
    def _posterior_mean(self, inputs: Inputs) -> TensorVariable | None:
        """Return the coefficients of the field less its mean, given them; None for zeros."""

    def _filter(self, inputs: Inputs) -> tuple[TensorVariable, TensorVariable, Indices]:
        """Return the arguments of `Colour` after the first."""
        layout = self.layout
        dynamics = layout.dynamics(inputs)
        if layout.order == 2 or not is_zero(inputs.tau2):
            g, q = autoregression(dynamics, layout.order)
            if not is_zero(inputs.tau2):
                g, q = with_nugget(g, q, pt.shape_padright(inputs.tau2, 3))
            dynamics = pt.concatenate([g, q], axis=-2)
        return dynamics, self._variance(inputs), layout.rows

    def forward(self, value: TensorVariable, *node_inputs: TensorVariable) -> TensorVariable:
        """Return the sampled variable of a field."""
        inputs = Inputs(*node_inputs[2:])
        coefs = self.layout.analyse(value - inputs.mean)
        if (posterior_mean := self._posterior_mean(inputs)) is not None:
            coefs = coefs - posterior_mean
        return Whiten().apply(coefs, *self._filter(inputs))

    def backward(self, value: TensorVariable, *node_inputs: TensorVariable) -> TensorVariable:
        """Return the field of a sampled variable."""
        inputs = Inputs(*node_inputs[2:])
        coefs = Colour().apply(value, *self._filter(inputs))[0]
        if (posterior_mean := self._posterior_mean(inputs)) is not None:
            coefs = coefs + posterior_mean
        field = self.layout.to_values(coefs)
        return field if is_zero(inputs.mean) else inputs.mean + field

    def log_jac_det(self, value: TensorVariable, *node_inputs: TensorVariable) -> TensorVariable:
        """Return the log-determinant of `backward`, with the batch shape."""
        return Colour().apply(value, *self._filter(Inputs(*node_inputs[2:])))[1]


class Tuned(PartlyCentred):
    """The pseudo-observations have the coefficients ``data``, shape (..., T, K)."""

    def __init__(self, layout: Layout, data: TensorLike, variance: TensorLike) -> None:
        self.layout = layout
        self.data = pt.as_tensor(data)
        self.variance = pt.as_tensor(variance)

    def _variance(self, inputs: Inputs) -> TensorVariable:
        return self.variance

    def _posterior_mean(self, inputs: Inputs) -> TensorVariable:
        layout, residual = self.layout, self.data
        if not is_zero(inputs.mean):
            parts, level = layout.split(inputs.mean)
            residual = residual - pt.add(*parts) if parts else residual
            residual = residual[..., 0].inc(-level)
        noise = inputs.tau2 + self.variance
        score = Score(layout.order).apply(residual, layout.dynamics(inputs), noise, layout.rows)
        return residual + pt.shape_padright(self.variance, 2) * score


class Hinted(PartlyCentred):
    """The pseudo-observations are a typical value of the mean, and ``noise_hint`` their variance.

    So an unknown mean is centred as far as the field is. Otherwise an intercept could move only
    together with the modes that the data pins down. ``centre`` is None if the mean is known.
    """

    def __init__(self, layout: Layout, centre: Array | None) -> None:
        self.layout = layout
        self.centre = centre

    def _variance(self, inputs: Inputs) -> TensorVariable:
        return pt.minimum(inputs.noise_hint, np.float64(1e100))

    def _posterior_mean(self, inputs: Inputs) -> TensorVariable | None:
        """Each time is taken by itself. That mixes as well as smoothing, and needs no filter."""
        if self.centre is None:
            return None
        dynamics, hint, _ = self._filter(inputs)
        variance = dynamics[..., :1, 2, :]
        share = variance / (variance + pt.shape_padright(hint, 2))
        parts, level = self.layout.split(inputs.mean - self.centre)
        mode_of = self.layout.basis.mode_of
        change = sum(parts, (mode_of == 0) * pt.shape_padright(level))
        return -share[..., mode_of] * change
