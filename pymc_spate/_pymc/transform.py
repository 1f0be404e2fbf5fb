"""The partly centred transform of a latent field.

The field is written as the FFBS draw given all-zero data with noise variance ``noise_hint``,
driven by the sampled variable. Modes that such data would pin down come out centred, and the rest
non-centred. An unknown mean is centred in the same measure, or else an intercept could move only
together with the modes that the data pins down. It is a change of variables, so the posterior is
exact for any hint.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from .._core.jit import Array
from .._ops.filters import Colour, Whiten
from .._versions import register_transform
from .layout import Inputs, Layout, is_zero
from .starts import at_start, random_in
from .variable import GridRV


class PartlyCentred(Transform):
    """Map a field, shape (..., T, ny, nx), to nearly standard normals, shape (..., T, K).

    ``centre`` is a typical value of the mean, or None if the mean is known.
    """

    name = "whitened"
    ndim_supp = 3

    def __init__(self, layout: Layout, centre: Array | None) -> None:
        self.layout, self.centre = layout, centre

    def _arguments(self, inputs: Inputs) -> tuple[Any, Any, Any]:
        dynamics = self.layout.dynamics(inputs)
        if not is_zero(inputs.tau2):
            # Noise makes each mode an ARMA process. The autoregression with about the same
            # variance and lag-one covariance is as good a change of variables.
            tau2, first = pt.shape_padright(inputs.tau2, 3), dynamics[..., :1, 2:, :]
            g, q = dynamics[..., :2, :] * first / (first + tau2), dynamics[..., 2:, :] + tau2
            dynamics = pt.concatenate([g, q], axis=-2)
        return dynamics, pt.minimum(inputs.hint, 1e100), self.layout.rows

    def _shift(self, coefs: Any, inputs: Inputs, sign: int) -> Any:
        """Add or take away as much of the mean's excess over the centre as data would pin down."""
        if self.centre is None:
            return coefs
        dynamics, hint, _ = self._arguments(inputs)
        variance = dynamics[..., :1, 2, :]
        share = sign * variance / (variance + pt.shape_padright(hint, 2))
        parts, level = self.layout.split(inputs.mean - self.centre)
        if parts:
            coefs = coefs + share[..., self.layout.basis.mode_of] * pt.add(*parts)
        return coefs[..., 0].inc(share[..., 0] * level)

    def forward(self, value: Any, rng: Any, size: Any, *params: Any) -> Any:
        """Return the sampled variable of a field."""
        inputs = Inputs(*params)
        coefs = self._shift(self.layout.analyse(value - inputs.mean), inputs, 1)
        return Whiten().apply(coefs, *self._arguments(inputs))

    def backward(self, value: Any, rng: Any, size: Any, *params: Any) -> Any:
        """Return the field of a sampled variable."""
        inputs = Inputs(*params)
        coefs = Colour().apply(value, *self._arguments(inputs))[0]
        field = self.layout.to_values(self._shift(coefs, inputs, -1))
        return field if is_zero(inputs.mean) else inputs.mean + field

    def log_jac_det(self, value: Any, rng: Any, size: Any, *params: Any) -> Any:
        """Return the log-determinant of `backward`, with the batch shape."""
        return Colour().apply(value, *self._arguments(Inputs(*params)))[1]


@register_transform(GridRV)
def _field_transform(op: GridRV, rv: Any) -> PartlyCentred:
    mean = Inputs(*rv.owner.inputs[2:]).mean
    centre = at_start(mean) if random_in([mean]) else None
    return PartlyCentred(
        op.layout, centre if centre is not None and np.isfinite(centre).all() else None
    )
