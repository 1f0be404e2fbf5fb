"""Everything that differs between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import arviz as az
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.op import Op

_PYTENSOR_3 = int(pytensor.__version__.split(".")[0]) >= 3
_ARVIZ_1 = int(az.__version__.split(".")[0]) >= 1


class PortableOp(Op):
    """An Op that defines ``pullback`` and ``output_shapes``, and works under both versions."""

    def L_op(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> Any:
        return self.pullback(inputs, outputs, cotangents)

    if _PYTENSOR_3:

        def infer_shape(self, node: Any, shapes: Any) -> Any:
            return self.output_shapes(*shapes)

    else:

        def infer_shape(self, fgraph: Any, node: Any, shapes: Any) -> Any:  # type: ignore[misc]
            return self.output_shapes(*shapes)


def standard_normal(rng: Any, size: Any) -> tuple[Any, Any]:
    """Return the next state of a symbolic generator, and normals drawn from it."""
    if _PYTENSOR_3:
        return pt.random.normal(size=size, rng=rng, return_next_rng=True)
    return tuple(pt.random.normal(size=size, rng=rng).owner.outputs)


def make_idata(groups: dict[str, xr.Dataset]) -> Any:
    """Return ArviZ's container: a DataTree, or an InferenceData before ArviZ 1."""
    return xr.DataTree.from_dict(groups) if _ARVIZ_1 else az.InferenceData(**groups)


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """Return the groups of either container as Datasets."""
    if isinstance(idata, xr.DataTree):
        return {name: group.to_dataset() for name, group in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def set_group(idata: Any, name: str, dataset: xr.Dataset) -> None:
    """Add or replace a group, in place."""
    if isinstance(idata, xr.DataTree):
        idata[name] = xr.DataTree(dataset)
    elif name in idata.groups():
        setattr(idata, name, dataset)
    else:
        idata.add_groups({name: dataset})
