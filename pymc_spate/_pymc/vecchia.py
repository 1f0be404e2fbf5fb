"""The random variable of a field at stations or rows, under the Vecchia approximation."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from .._core.jit import Indices, Mask
from .._core.vecchia.likelihood import VecchiaLikelihood
from .._data.embedding import Embedding
from .._ops.vecchia import VecchiaColour, VecchiaDraw, VecchiaLogLik, VecchiaWhiten
from .._solvers.vecchia import VecchiaSolver
from .._versions import (
    PrintedAsSPDE,
    apply_random,
    register_logp,
    register_support_point,
    register_transform,
)
from . import advice
from .building import with_static

_VALID = "rho0, sigma2, zeta, gamma, nu, static_range > 0; rho1, tau2, static_sd, station_sd >= 0"


@dataclass(frozen=True, eq=False)
class VecchiaLayout:
    """A field's solver, whose ``theta`` holds `NAMES`, and labels. Masks are in working order."""

    solver: VecchiaSolver
    embedding: Embedding
    _built: dict[bytes, VecchiaLikelihood] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        """Shape of one value."""
        return self.embedding.source.shape

    @property
    def seen(self) -> Mask:
        """The cells that have a density, unless a constant value has gaps of its own."""
        return self.solver.observations.seen

    def likelihood(self, seen: Mask | None = None) -> VecchiaLikelihood:
        """Return the likelihood of some cells; by default, of all."""
        seen = np.ones_like(self.seen) if seen is None else seen
        if np.array_equal(seen, self.seen):
            return self.solver.likelihood
        if (key := seen.tobytes()) not in self._built:
            where = self.embedding.data.where(seen, self.embedding.domain.origin)
            self._built[key] = VecchiaLikelihood.of(where, seen, self.solver.neighbourhood)
        return self._built[key]

    def _order(self, likelihood: VecchiaLikelihood) -> Indices:
        """Return where each of a likelihood's points is in a flattened value."""
        positions = np.arange(self.seen.size).reshape(self.shape)
        return self.embedding.inward(positions).ravel()[likelihood.cells]

    def to_data(self, value: TensorVariable, likelihood: VecchiaLikelihood) -> TensorVariable:
        """Take a likelihood's points from a value, which may have leading axes."""
        batch = tuple(value.shape)[: -len(self.shape)]
        return value.reshape((*batch, self.seen.size))[..., self._order(likelihood)]

    def to_value(self, data: TensorVariable) -> TensorVariable:
        """Undo `to_data`, for all the cells."""
        flat = data[..., np.argsort(self._order(self.likelihood()))]
        value = flat.reshape((*tuple(data.shape)[:-1], *self.shape))
        return pt.specify_shape(value, (None,) * (data.ndim - 1) + self.shape)


class VecchiaRV(PrintedAsSPDE):
    """A field in the user's order. Its parameters are the mean, ``theta`` and the noise hint."""

    name = "spde"

    def __init__(self, *args: Any, layout: VecchiaLayout, **kwargs: Any) -> None:
        self.layout = layout
        core = ",".join("ab"[: len(layout.shape)])
        kwargs["extended_signature"] = f"[rng],[size],({core}),(p),()->[rng],({core})"
        super().__init__(*args, **kwargs)

    @classmethod
    def rv_op(
        cls,
        *params: TensorLike,
        layout: VecchiaLayout,
        size: TensorLike | None = None,
        rng: Variable | None = None,
    ) -> TensorVariable:
        """Build the variable."""
        outer = [normalize_rng_param(rng), normalize_size_param(size), *map(pt.as_tensor, params)]
        rng, size, mean, theta, _ = inner = [x.type() for x in outer]
        likelihood = layout.likelihood()
        count = len(likelihood.cells) + likelihood.points.n_stations
        rng, z = apply_random(pt.random.normal, rng=rng, size=(*_batch(size, theta), count))
        draw = mean + layout.to_value(VecchiaDraw(likelihood).apply(z, theta))
        return cls(inputs=inner, outputs=[rng, draw], layout=layout)(*outer)

    def rebuild_rv(self, *params: TensorVariable, **kwargs: Any) -> TensorVariable:
        return self.rv_op(*params, layout=self.layout, **kwargs)


def _batch(size: TensorVariable, theta: TensorVariable) -> tuple[TensorVariable, ...]:
    if rv_size_is_none(size):
        return tuple(theta.shape)[:-1]
    return tuple(size[i] for i in range(size.type.shape[0]))


@register_support_point(VecchiaRV)
def _support_point(
    op: VecchiaRV,
    rv: TensorVariable,
    rng: Variable,
    size: TensorVariable,
    mean: TensorVariable,
    theta: TensorVariable,
    _: TensorVariable,
) -> TensorVariable:
    return pt.broadcast_to(mean, (*_batch(size, theta), *op.layout.shape))


@register_logp(VecchiaRV)
def _logp(
    op: VecchiaRV,
    values: Sequence[TensorVariable],
    rng: Variable,
    size: TensorVariable,
    *params: TensorVariable,
    **_: Any,
) -> TensorVariable:
    mean, theta, _ = params
    layout, value = op.layout, values[0]
    seen = layout.seen
    rank = len(layout.shape)
    if value.ndim < rank or any(
        n not in (None, m) for n, m in zip(value.type.shape[-rank:], layout.shape, strict=True)
    ):
        raise ValueError(f"The value must end in the shape {layout.shape}, not {value.type.shape}.")
    if isinstance(value, Constant) and value.ndim == rank:
        seen = layout.embedding.inward(~np.isnan(value.data))
    value = with_static("The value", value, (*value.type.shape[:-rank], *layout.shape), rank)
    likelihood = layout.likelihood(seen)
    residual = layout.to_data(value, likelihood) - layout.to_data(mean, likelihood)
    logp = VecchiaLogLik(likelihood).apply(residual, theta)[0]
    advice.of_pointwise(logp.ndim == 0)
    return check_parameters(logp, ~pt.isnan(logp), msg=_VALID)


class Whitened(Transform):
    """Map a latent field to nearly standard normals, one for each cell, in a vector.

    It has the static terms in the rows' blocks, since a vector of their own would add dimensions.
    """

    name = "whitened"

    def __init__(self, layout: VecchiaLayout) -> None:
        solver = layout.solver
        if solver.neighbourhood.apart:
            solver = replace(solver, neighbourhood=replace(solver.neighbourhood, apart=False))
            layout = VecchiaLayout(solver, layout.embedding)
        self.layout, self.ndim_supp = layout, len(layout.shape)

    def forward(
        self,
        value: TensorVariable,
        rng: Variable,
        size: TensorVariable,
        mean: TensorVariable,
        theta: TensorVariable,
        hint: TensorVariable,
    ) -> TensorVariable:
        likelihood = self.layout.likelihood()
        data = self.layout.to_data(value - mean, likelihood)
        return VecchiaWhiten(likelihood).apply(data, theta, hint)

    def backward(
        self,
        value: TensorVariable,
        rng: Variable,
        size: TensorVariable,
        mean: TensorVariable,
        theta: TensorVariable,
        hint: TensorVariable,
    ) -> TensorVariable:
        data = VecchiaColour(self.layout.likelihood()).apply(value, theta, hint)[0]
        return mean + self.layout.to_value(data)

    def log_jac_det(
        self,
        value: TensorVariable,
        rng: Variable,
        size: TensorVariable,
        mean: TensorVariable,
        theta: TensorVariable,
        hint: TensorVariable,
    ) -> TensorVariable:
        return VecchiaColour(self.layout.likelihood()).apply(value, theta, hint)[1]


@register_transform(VecchiaRV)
def _transform(op: VecchiaRV, rv: TensorVariable) -> Transform:
    return Whitened(op.layout)
