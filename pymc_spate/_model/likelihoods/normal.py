"""Data that is the latent variable itself."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
from pymc.exceptions import ImputationWarning

from ..._core.jit import Array
from ..parameters import Values
from .transformed import TransformedGaussian


class Normal(TransformedGaussian):
    """``y = w``."""

    def to_latent(self, y: Array, p: Values) -> Array:
        return y

    from_latent = to_latent  # type: ignore[assignment]

    def log_slope(self, y: Array, p: Values) -> Array:
        return np.zeros(y.shape)

    def expected(self, signal: Array, p: Values, trials: Array | None) -> Array:
        return signal

    def observe(self, gaussian: Any, arguments: Values, p: Values, start: Array | None) -> None:
        """Add an observed variable, which PyMC can also draw from."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ImputationWarning)
            gaussian("w", observed=self.y, **arguments)
        if start is not None:
            model = pm.modelcontext(None)
            model.set_initval(model["w_unobserved"], start[~self.exact])
