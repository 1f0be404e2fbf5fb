"""The partial non-centring of a latent field on a grid, as a PyMC transform.

It is that of `_model/field_whitening.py`, over the same kernels: the field is its posterior mean
given Gaussian pseudo-observations, plus their posterior Cholesky factor times the sampled variable.
Modes that the pseudo-observations would pin down come out centred, and the rest non-centred. It is
a change of variables, so the posterior is exact for any pseudo-observations.
"""

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorLike, TensorVariable

from .._core.jit import Indices
from .._core.posterior_factor import autoregression, with_nugget
from .._ops.filters import Colour, Score, Whiten
from .layout import Inputs, Layout, is_zero


class PartlyCentred(Transform):
    """Map a field, shape (..., T, ny, nx), to nearly standard normals, shape (..., T, K).

    The pseudo-observations have the coefficients ``data``, shape (..., T, K), or else equal the
    field's mean. Their ``variance`` is by default the field's ``noise_hint``.
    """

    name = "whitened"
    ndim_supp = 3

    def __init__(
        self, layout: Layout, data: TensorLike | None = None, variance: TensorLike | None = None
    ) -> None:
        self.layout = layout
        self.data = None if data is None else pt.as_tensor(data)
        self.variance = None if variance is None else pt.as_tensor(variance)

    def _variance(self, inputs: Inputs) -> TensorVariable:
        if self.variance is None:
            return pt.minimum(inputs.noise_hint, np.float64(1e100))
        return self.variance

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

    def _posterior_mean(self, inputs: Inputs) -> TensorVariable:
        """Return the coefficients of the field less its mean, given the pseudo-observations."""
        layout, residual, variance = self.layout, self.data, self._variance(inputs)
        if not is_zero(inputs.mean):
            parts, level = layout.split(inputs.mean)
            residual = pt.as_tensor(residual) - pt.add(*parts) if parts else pt.as_tensor(residual)
            residual = residual[..., 0].inc(-level)
        noise = inputs.tau2 + variance
        score = Score(layout.order).apply(residual, layout.dynamics(inputs), noise, layout.rows)
        return residual + pt.shape_padright(variance, 2) * score

    def forward(self, value: TensorVariable, *node_inputs: TensorVariable) -> TensorVariable:
        """Return the sampled variable of a field."""
        inputs = Inputs(*node_inputs[2:])
        coefs = self.layout.analyse(value - inputs.mean)
        if self.data is not None:
            coefs = coefs - self._posterior_mean(inputs)
        return Whiten().apply(coefs, *self._filter(inputs))

    def backward(self, value: TensorVariable, *node_inputs: TensorVariable) -> TensorVariable:
        """Return the field of a sampled variable."""
        inputs = Inputs(*node_inputs[2:])
        coefs = Colour().apply(value, *self._filter(inputs))[0]
        if self.data is not None:
            coefs = coefs + self._posterior_mean(inputs)
        field = self.layout.to_values(coefs)
        return field if is_zero(inputs.mean) else inputs.mean + field

    def log_jac_det(self, value: TensorVariable, *node_inputs: TensorVariable) -> TensorVariable:
        """Return the log-determinant of `backward`, with the batch shape."""
        return Colour().apply(value, *self._filter(Inputs(*node_inputs[2:])))[1]
