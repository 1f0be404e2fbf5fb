"""The random variables behind the distributions: how they are drawn, and their density."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from .._core.low_rank import make_network
from .._ops.filters import FFBS, LowRankLogLik, Propagate, SpectralLogLik
from .._versions import (
    PrintedAsSPDE,
    apply_random,
    register_logp,
    register_support_point,
)
from . import advice, static
from .building import with_static
from .layout import RANKS, Inputs, Layout

_VALID = "rho0, sigma2, gamma, nu, dt > 0; zeta, rho1, tau2, inertia >= 0; every variance finite"


class FieldRV(PrintedAsSPDE):
    """A field with its mean and nugget. Its parameters are `Inputs`."""

    name = "spde"

    def __init__(self, *args: Any, layout: Layout, **kwargs: Any) -> None:
        self.layout = layout
        super().__init__(*args, **kwargs)

    @classmethod
    def rv_op(
        cls,
        *params: TensorLike,
        layout: Layout,
        size: TensorLike | None = None,
        rng: Variable | None = None,
    ) -> TensorVariable:
        """Build the variable."""
        outer = [normalize_rng_param(rng), normalize_size_param(size), *map(pt.as_tensor, params)]
        inner = [x.type() for x in outer]
        rng, size, inputs = inner[0], inner[1], Inputs(*inner[2:])
        core = layout.shape
        batch = batch_shape(size, inputs, len(core))
        rng, z = apply_random(pt.random.normal, rng=rng, size=(*batch, core[0], layout.basis.size))
        coefs = _prior_draw(z, layout, inputs)
        if layout.has_static:
            rng, z = apply_random(pt.random.normal, rng=rng, size=(*batch, 1, layout.basis.size))
            coefs = coefs + pt.sqrt(inputs.static)[..., None, layout.basis.mode_of] * z
        rng, noise = apply_random(pt.random.normal, rng=rng, size=(*batch, *core))
        noise = pt.shape_padright(pt.sqrt(inputs.tau2), len(core)) * noise
        draw = inputs.mean + layout.to_values(coefs) + noise
        draw = pt.specify_shape(draw, (None,) * len(batch) + core)
        return cls(inputs=inner, outputs=[rng, draw], layout=layout)(*outer)

    def rebuild_rv(self, *params: TensorVariable, **kwargs: Any) -> TensorVariable:
        return self.rv_op(*params, layout=self.layout, **kwargs)


class SpectralRV(FieldRV):
    """A field over (time, y, x)."""

    extended_signature = "[rng],[size],(a,b,c),(),(),(m),(r,m),(m),(s),(k),(),(p)->[rng],(t,y,x)"


class LowRankRV(FieldRV):
    """A field over (time, station)."""

    extended_signature = "[rng],[size],(a,b),(),(),(m),(r,m),(m),(s),(k),(),(p)->[rng],(t,n)"


def _prior_draw(z: TensorVariable, layout: Layout, inputs: Inputs) -> TensorVariable:
    """Turn standard normals into the moving field's coefficients."""
    dynamics, rows = layout.dynamics(inputs), layout.rows
    if layout.order == 2:
        return Propagate().apply(z, dynamics, rows)
    return FFBS().apply(z, z, dynamics, 0.0, rows, np.zeros(len(rows), dtype=bool))


def batch_shape(size: TensorVariable, inputs: Inputs, core_ndim: int) -> tuple[TensorVariable, ...]:
    """Return the stated batch shape, or else the one that the parameters imply."""
    if not rv_size_is_none(size):
        return tuple(size[i] for i in range(size.type.shape[0]))
    ranks = (core_ndim, *RANKS)
    heads = [x[(..., *(0,) * rank)] for x, rank in zip(inputs, ranks, strict=True)]
    return tuple(pt.broadcast_shape(*heads)) if any(x.ndim for x in heads) else ()


@register_support_point(FieldRV)
def _field_support_point(
    op: FieldRV, rv: TensorVariable, rng: Variable, size: TensorVariable, *params: TensorVariable
) -> TensorVariable:
    inputs, core = Inputs(*params), op.layout.shape
    return pt.broadcast_to(inputs.mean, (*batch_shape(size, inputs, len(core)), *core))


def _on_layout(value: TensorVariable, layout: Layout) -> TensorVariable:
    """Hold a value to the shape that the field was built for."""
    core = layout.shape
    known = value.type.shape[-len(core) :]
    if len(known) < len(core) or any(n not in (None, m) for n, m in zip(known, core, strict=True)):
        raise ValueError(f"The value must end in the field's shape {core}, not {value.type.shape}.")
    return with_static("The value", value, (*value.type.shape[: -len(core)], *core), len(core))


@register_logp(SpectralRV)
def _grid_logp(
    op: SpectralRV,
    values: Sequence[TensorVariable],
    rng: Variable,
    size: TensorVariable,
    *params: TensorVariable,
    **how: Any,
) -> TensorVariable:
    layout, inputs = op.layout, Inputs(*params)
    value = _on_layout(values[0], layout)
    if isinstance(value, Constant) and np.isnan(value.data).any():
        raise ValueError(
            "The value contains NaN. Gaps in a grid are imputed only when a NumPy array or a "
            "DataArray is passed as observed=."
        )
    coefs, level = layout.residual(value, inputs.mean, how.get("apart", False))
    dynamics = layout.dynamics(inputs)
    logp = SpectralLogLik(layout.order).apply(coefs, level, dynamics, inputs.tau2, layout.rows)
    if layout.has_static:
        logp = logp + static.added_logp(layout, inputs, coefs, level, dynamics)
    if len(layout.rows) == 1:
        # It takes the filter a second time to turn an infinite variance into NaN.
        logp = pt.switch(pt.isinf(dynamics[..., 0, 2, :]).any(axis=-1), np.nan, logp)
    if layout.basis.size < layout.basis.n_cells:
        # With no noise, a reduced field has a density only within the span of its modes.
        field = value - inputs.mean
        rest = pt.abs(field - layout.to_values(layout.analyse(field))).max(axis=(-3, -2, -1))
        logp = pt.switch(rest <= 1e-9 * pt.abs(value).max(axis=(-3, -2, -1)), logp, -np.inf)
    advice.of_pointwise(logp.ndim == 0)
    return check_parameters(logp, ~pt.isnan(logp), msg=_VALID)


@register_logp(LowRankRV)
def _station_logp(
    op: LowRankRV,
    values: Sequence[TensorVariable],
    rng: Variable,
    size: TensorVariable,
    *params: TensorVariable,
    **_: Any,
) -> TensorVariable:
    layout, inputs = op.layout, Inputs(*params)
    value = _on_layout(values[0], layout)
    seen = np.ones(layout.shape, dtype=bool)
    if isinstance(value, Constant):
        seen = ~np.isnan(value.data)
    assert layout.functions is not None
    network = make_network(layout.functions, seen.reshape(-1, layout.shape[1]))
    network = network._replace(pattern=network.pattern.reshape(seen.shape[:-1]))
    residual = pt.switch(seen, pt.switch(seen, value, 0.0) - inputs.mean, 0.0)
    dynamics = layout.dynamics(inputs)
    logp = LowRankLogLik().apply(residual, dynamics, inputs.tau2, layout.rows, *network)
    advice.of_pointwise(logp.ndim == 0)
    return check_parameters(logp, ~pt.isnan(logp), inputs.tau2 > 0, msg=_VALID + "; tau2 > 0")
