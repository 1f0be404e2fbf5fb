"""Data that is the latent variable itself."""

import numpy as np

from ..._core.jit import Array
from ..parameters import Values
from .transformed import TransformedGaussian


class Normal(TransformedGaussian):
    """``y = w``."""

    def to_latent(self, y: Array, p: Values) -> Array:
        return y

    def from_latent(self, w: Array, p: Values) -> Array:
        return w

    def log_slope(self, y: Array, p: Values) -> Array:
        return np.zeros(y.shape)

    def expected(self, signal: Array, p: Values, trials: Array | None) -> Array:
        return signal
