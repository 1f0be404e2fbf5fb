"""The partly centred transform of a latent field.

The field is written as the FFBS draw given all-zero data with noise variance ``noise_hint``,
driven by the sampled variable. Modes that such data would pin down come out centred, and the rest
non-centred. It is a change of variables, so the posterior is exact for any hint.
"""

from __future__ import annotations

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform

from .._ops.filters import Colour, Whiten
from .layout import Inputs, Layout, is_zero
from .variable import GridRV


class PartlyCentred(Transform):
    """Map a field, shape (..., T, ny, nx), to nearly standard normals, shape (..., T, K)."""

    name = "whitened"
    ndim_supp = 3

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    def _arguments(self, inputs: Inputs) -> tuple[Any, Any, Any]:
        dynamics = self.layout.dynamics(inputs)
        if not is_zero(inputs.tau2):
            # Noise makes each mode an ARMA process. The autoregression with about the same
            # variance and lag-one covariance is as good a change of variables.
            tau2, first = pt.shape_padright(inputs.tau2, 3), dynamics[..., :1, 2:, :]
            g, q = dynamics[..., :2, :] * first / (first + tau2), dynamics[..., 2:, :] + tau2
            dynamics = pt.concatenate([g, q], axis=-2)
        return dynamics, pt.minimum(inputs.hint, 1e100), self.layout.rows

    def forward(self, value: Any, rng: Any, size: Any, *params: Any) -> Any:
        """Return the sampled variable of a field."""
        inputs = Inputs(*params)
        return Whiten().apply(self.layout.analyse(value - inputs.mean), *self._arguments(inputs))

    def backward(self, value: Any, rng: Any, size: Any, *params: Any) -> Any:
        """Return the field of a sampled variable."""
        inputs = Inputs(*params)
        field = self.layout.to_values(Colour().apply(value, *self._arguments(inputs))[0])
        return field if is_zero(inputs.mean) else inputs.mean + field

    def log_jac_det(self, value: Any, rng: Any, size: Any, *params: Any) -> Any:
        """Return the log-determinant of `backward`, with the batch shape."""
        return Colour().apply(value, *self._arguments(Inputs(*params)))[1]


@_default_transform.register(GridRV)
def _field_transform(op: GridRV, rv: Any) -> PartlyCentred:
    return PartlyCentred(op.layout)
