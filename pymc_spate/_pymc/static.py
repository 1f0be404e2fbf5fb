"""A grid's static field in a graph. `_core/static.py` has the same terms on arrays."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from .._core.basis import Basis
from .._core.spectrum import STATIC_NU
from .._ops.filters import Score
from .._ops.spectral import Matern
from .layout import Inputs, Layout


def variances(named: dict[str, TensorVariable], basis: Basis) -> TensorVariable:
    """Return each mode's, from ``static_sd`` and ``static_range``; NaN if those are invalid."""
    sd, reach = named["static_sd"], named["static_range"]
    theta = reach[..., None] * np.eye(6)[0] / 2 + np.array([0.0, 1, 0, 0, 1, 0])
    unit = Matern(basis.n_cells).apply(theta, STATIC_NU, basis.waves)[1]
    return pt.switch(sd >= 0, sd**2, np.nan)[..., None] * unit


def added_logp(
    layout: Layout,
    inputs: Inputs,
    coefs: TensorVariable,
    level: TensorVariable,
    dynamics: TensorVariable,
) -> TensorVariable:
    """Return what the static field adds to the log-likelihood of the moving one and the nugget."""
    basis, count = layout.basis, len(layout.basis.i)
    cos, sin = slice(2 * count - basis.size, count), slice(count, None)
    ones = pt.tile(
        pt.as_tensor((np.arange(basis.size) < count).astype(float)), (len(layout.rows), 1)
    )
    weights = -Score(layout.order).apply(ones, dynamics, inputs.tau2, layout.rows)
    same = (weights * coefs).sum(axis=-2)[..., 0].inc(-(weights[..., 0] * level).sum(axis=-1))
    real = same[..., :count][..., cos].inc(same[..., sin])
    imaginary = (weights[..., cos] * coefs[..., sin] - weights[..., sin] * coefs[..., cos]).sum(-2)
    squares = (real**2)[..., cos].inc(imaginary**2)
    gain = inputs.static * weights[..., :count].sum(axis=-2)
    terms = inputs.static * squares / (1 + gain) - np.where(basis.lone, 1, 2) * pt.log1p(gain)
    return terms.sum(axis=-1) / 2
