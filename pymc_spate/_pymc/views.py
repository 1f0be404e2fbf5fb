"""What the user sees of a field whose cells are padded, or in another order, or not all seen."""

from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV, support_point
from pymc.logprob.abstract import MeasurableOp, ValuedRV
from pymc.logprob.rewriting import measurable_ir_rewrites_db
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.rewriting.basic import register_canonicalize, register_useless

from .._core.jit import Array, Mask
from .._data.embedding import Embedding
from .._ops.base import Shape
from .._versions import PortableOp, PrintedAsSPDE, register_logp, register_support_point
from . import advice, building
from .lagrangian import into_frame, onto_map
from .layout import evaluate
from .variable import FieldRV, SpectralRV


class SeenRV(PrintedAsSPDE):
    """Split an observed field into the data's cells and, if there are any, its imputed cells.

    The two share one density, which the first output carries. Under a drift that varies, the field
    is followed by its mean in the Lagrangian frame and its mean on the map.
    """

    name, splits_field = "spde", True

    def __init__(self, *args: Any, embedding: Embedding, **kwargs: Any) -> None:
        self.embedding = embedding
        super().__init__(*args, **kwargs)

    @classmethod
    def of(
        cls, field: TensorVariable, embedding: Embedding, *means: TensorVariable
    ) -> list[TensorVariable]:
        """Return the outputs."""
        inputs, missing = [x.type() for x in (field, *means)], _missing(embedding)
        cells = inputs[0]
        outputs = [pt.specify_shape(as_seen(embedding, *inputs), embedding.source.shape)]
        if missing.any():
            outputs.append(pt.specify_shape(cells.ravel()[np.flatnonzero(missing)], missing.sum()))
        op = cls(inputs=inputs, outputs=outputs, ndim_supp=embedding.rank, embedding=embedding)
        return op(field, *means, return_list=True)


def as_seen(
    embedding: Embedding, cells: TensorVariable, moved: TensorLike = 0, mean: TensorLike = 0
) -> TensorVariable:
    """Go from the cells to the data's. A Lagrangian ``moved`` mean gives way to the map's."""
    if embedding.lagrangian is not None:
        cells = onto_map(cells - moved, embedding.lagrangian, embedding.domain.shape) + mean
    return embedding.outward(cells)


def _missing(embedding: Embedding) -> Mask:
    """Return the cells to impute. The filter at stations leaves out their gaps by itself."""
    return np.isnan(embedding.values) & embedding.data.on_grid


@register_support_point(SeenRV)
def _seen_support_point(
    op: SeenRV, rv: TensorVariable, field: TensorVariable, *means: TensorVariable
) -> TensorVariable:
    point = support_point(field)
    if rv.index == 0:
        return as_seen(op.embedding, point, *means)
    return point.ravel()[np.flatnonzero(_missing(op.embedding))]


@register_logp(SeenRV)
def _seen_logp(
    op: SeenRV,
    values: Sequence[TensorVariable],
    field: TensorVariable,
    *means: TensorVariable,
    **_: Any,
) -> TensorVariable | tuple[TensorVariable, TensorVariable]:
    embedding, missing = op.embedding, _missing(op.embedding)
    if len(values) != (2 if missing.any() else 1):
        raise ValueError(
            "A field with gaps or padding cannot be parted from its imputed cells. Build the model "
            "again with the observed= that you want, or use ps.predict."
        )
    cells = to_cells(values[0], embedding)
    if not missing.any():
        return pm.logp(field, cells, warn_rvs=False)
    advice.of_imputing(int(missing.sum()))
    logp = pm.logp(field, fill(cells, missing, values[1]), warn_rvs=False, apart=True)
    return logp, pt.zeros((0,))


def to_cells(value: TensorVariable, embedding: Embedding) -> TensorVariable:
    """Put the user's values on the cells. What the imputed ones hold has no meaning."""
    shape, lagrangian = embedding.source.shape, embedding.lagrangian
    if not isinstance(value, Constant):
        value = embedding.inward(building.with_static("observed", value, shape, len(shape)))
        value = into_frame(value, lagrangian) if lagrangian else value
        if not embedding.is_padded:
            return value
        return embedding.crop(pt.zeros(embedding.values.shape)).set(value)
    if value.data.shape != shape or (np.isnan(value.data) != embedding.source.isnull()).any():
        raise ValueError(
            "The observed value must have the shape and the gaps that the field was built for. "
            "Build the model again, with the new data as observed=."
        )
    given = embedding.inward(value.data)
    if lagrangian:
        given = lagrangian.inward(given, embedding.data.times)
    cells = embedding.values.copy()
    embedding.crop(cells)[...] = given
    return pt.as_tensor(np.nan_to_num(cells) if embedding.data.on_grid else cells)


def fill(cells: TensorVariable, missing: Mask, imputed: TensorLike) -> TensorVariable:
    """Return the cells with values in the imputed ones."""
    return cells.ravel()[np.flatnonzero(missing)].set(imputed).reshape(missing.shape)


class Gaps(NamedTuple):
    """A gridded field that is partly observed, and the cells that its free variable holds."""

    field: TensorVariable
    seen: TensorVariable  # the observed variable
    free: TensorVariable
    missing: Mask

    def cells(self, seen: TensorVariable, imputed: TensorLike) -> TensorVariable:
        """Return all the cells, given values of the two variables."""
        if isinstance(op := self.seen.owner.op, SeenRV):
            return fill(to_cells(seen, op.embedding), self.missing, imputed)
        return fill(fill(pt.zeros(self.missing.shape), ~self.missing, seen), self.missing, imputed)


def gaps_of(variable: TensorVariable) -> Gaps | None:
    """Recognise either part of a partly observed field, whether split here or by PyMC."""
    node = variable.owner
    if node is None or not isinstance(node.op, SeenRV | PartialObservedRV) or len(node.outputs) < 2:
        return None
    field = node.inputs[0]
    if field.owner is None or not isinstance(field.owner.op, SpectralRV):
        return None
    seen, free = node.outputs
    if isinstance(node.op, SeenRV):
        return Gaps(field, seen, free, _missing(node.op.embedding))
    return Gaps(field, seen, free, evaluate(node.inputs[1]))


def is_hidden(variable: TensorVariable) -> bool:
    """Say whether a free variable holds imputed cells that are not stored by default."""
    return isinstance(variable.owner.op, SeenRV)


class View(PortableOp):
    """Return the first input: a latent field on the user's cells. The rest record what it is from.

    They are the field's variable and, at stations or in a Lagrangian frame, the part of the mean
    that varies in space, ``tau2``, and the standard normals behind the nugget if there is one.
    """

    __props__ = ()
    view_map = {0: [0]}  # noqa: RUF012

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def perform(self, node: Apply, inputs: Sequence[Array], storage: list[list[Array]]) -> None:
        storage[0][0] = inputs[0]

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        return [shapes[0]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i == 0] for i in range(len(node.inputs))]

    def pullback(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> list[TensorVariable]:
        return [cotangents[0], *(DisconnectedType()() for _ in inputs[1:])]


@register_useless
@register_canonicalize("fast_compile")
@node_rewriter([View])
def drop_view(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable]:
    """Leave no trace of a view in compiled code."""
    return [node.inputs[0]]


class _ObservedView(MeasurableOp, View):
    """A view that `pm.observe` gave a value. It is there to refuse that."""


@node_rewriter([View])
def find_observed_view(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    """Mark a view that a density is asked of."""
    is_observed = any(isinstance(user.op, ValuedRV) for user, _ in fgraph.clients[node.outputs[0]])
    is_new = is_observed and not isinstance(node.op, _ObservedView)
    return [_ObservedView()(*node.inputs)] if is_new else None


measurable_ir_rewrites_db.register("find_observed_view", find_observed_view, "basic")


@register_logp(_ObservedView)
def _view_logp(op: View, *_: object, **__: Any) -> NoReturn:
    raise ValueError(
        "A latent field that is padded, reordered, at stations or under a drift that varies has "
        "no density on its own cells. Build the model with the data as observed=, in place of "
        "like=."
    )


def view_of(variable: TensorVariable) -> Apply | None:
    """Return the `View` that a deterministic variable holds."""
    while variable.owner is not None and not isinstance(variable.owner.op, View | FieldRV):
        if len(variable.owner.inputs) != 1:
            return None
        variable = variable.owner.inputs[0]
    return variable.owner if variable.owner and isinstance(variable.owner.op, View) else None
