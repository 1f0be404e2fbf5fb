"""What a prediction must be told, because the model has it only where the data is."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from ..._core.jit import Array
from ..._data.embedding import matched
from ..._pymc.graph_values import Index
from ..._pymc.replay import Replay

AtDraw = Callable[[int], Array]


def at_draws(what: str, value: object, field: Replay, like: xr.DataArray) -> AtDraw:
    """Return a function from a posterior draw to an argument's values there, shaped as ``like``.

    The argument is an expression of the model's variables, a DataArray that is matched by label, or
    an array. The last two may also run over the posterior's chains and draws.
    """
    if hasattr(value, "owner"):
        evaluate = field.function([value])

        def at(draw: int) -> Array:
            return _broadcast(what, evaluate(draw)[0], like, ())

        at(0)
        return at
    if isinstance(value, xr.DataArray):
        samples = {dim: field.posterior[dim].values for dim in ("chain", "draw")}
        value = matched(what, value, like.expand_dims(samples))
    values = _broadcast(what, value, like, field.sample_shape)
    return lambda draw: values[divmod(int(draw), field.sample_shape[1])]


def _broadcast(what: str, value: object, like: xr.DataArray, samples: Index) -> Array:
    try:
        values: Array = np.ma.filled(np.ma.asarray(value, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise TypeError(
            f"{what} must be numbers, a DataArray or an expression of the model's variables. In an "
            "expression, use the .values of a DataArray."
        ) from None
    try:
        if not like.ndim < values.ndim < like.ndim + len(samples):
            return np.broadcast_to(values, samples + like.shape)
    except ValueError:
        pass
    raise ValueError(
        f"{what} has shape {values.shape}, which does not broadcast to {dict(like.sizes)}: what "
        "is to be predicted. It needs values there, and only there."
    )
