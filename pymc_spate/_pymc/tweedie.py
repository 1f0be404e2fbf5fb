"""Tweedie's distribution, as the likelihood of a user's own model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from .._core.tweedie import MOST_COUNT, mixture
from .._ops.tweedie import TweedieSeries
from .._versions import apply_random


class TweedieRV(SymbolicRandomVariable):
    """The draws of `Tweedie`, from PyTensor's own generators so that every backend has them."""

    name = "tweedie"
    extended_signature = "[rng],[size],(),(),()->[rng],()"

    @classmethod
    def rv_op(
        cls,
        mu: TensorVariable,
        phi: TensorVariable,
        power: TensorVariable,
        *,
        size: TensorLike | None = None,
        rng: Variable | None = None,
    ) -> TensorVariable:
        """Return the variable."""
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        mean, shape, scale = mixture(mu, phi, power)
        wanted = None if rv_size_is_none(size) else size
        capped = pt.minimum(mean, MOST_COUNT)
        after, count = apply_random(pt.random.poisson, capped, size=wanted, rng=rng)
        shape = pt.maximum(count, 1) * shape
        after, amount = apply_random(pm.Gamma.rv_op, shape, scale, rng=after)
        value = pt.switch(mean < MOST_COUNT, amount * (count > 0), mu)
        inputs = [rng, size, mu, phi, power]
        return cls(inputs=inputs, outputs=[after, value])(*inputs)


class Tweedie(pm.Continuous):
    """Amounts with exact zeros and a long tail: a Poisson number of gamma amounts.

    The mean is ``mu``, the variance ``phi * mu ** power``, and the chance of a zero
    ``exp(-mu ** (2 - power) / (phi * (2 - power)))``. These are the parameters of sdmTMB and mgcv.
    It is meant for ``observed`` data: no sampler moves between a zero and an amount.

    Parameters
    ----------
    mu : tensor_like of float
        The mean, in the data's unit. Positive.
    phi : tensor_like of float
        The dispersion, in the data's unit to the ``2 - power``. Positive.
    power : tensor_like of float
        Above 1 and below 2. All three broadcast against each other.

    Examples
    --------
    >>> with pm.Model():
    ...     mu, phi = pm.LogNormal("mu", 3, 2), pm.LogNormal("phi", 1, 2)
    ...     power = pm.Uniform("power", 1.01, 1.99)
    ...     catch = ps.Tweedie("catch", mu, phi, power, observed=[0.0, 12.5, 0.0, 140.2])
    """

    rv_type, rv_op = TweedieRV, TweedieRV.rv_op

    @classmethod
    def dist(
        cls, mu: TensorLike, phi: TensorLike, power: TensorLike, **kwargs: Any
    ) -> TensorVariable:
        """Return the distribution outside a model. The arguments are those of the class."""
        # Each is copied, since one variable may be given for two of them.
        params = [pt.as_tensor(x).astype("float64").copy() for x in (mu, phi, power)]
        return super().dist(params, **kwargs)

    def support_point(
        rv: TensorVariable,
        size: TensorVariable,
        mu: TensorVariable,
        phi: TensorVariable,
        power: TensorVariable,
    ) -> TensorVariable:
        """Return the mean."""
        mean = pt.broadcast_arrays(mu, phi, power)[0]
        return mean if rv_size_is_none(size) else pt.full(size, mean)

    def logp(
        value: TensorVariable, mu: TensorVariable, phi: TensorVariable, power: TensorVariable
    ) -> TensorVariable:
        """Return the log density of a positive value, or the log chance of a zero."""
        value = pt.as_tensor(value).astype("float64")
        above, below = power - 1, 2 - power
        log_y = pt.log(pt.switch(value > 0, value, 1.0))
        log_peak, ratio = below * log_y - pt.log(phi * below), pt.log(mu) - log_y
        log_peaks, alphas = pt.broadcast_arrays(log_peak, below / above)
        series = TweedieSeries()(log_peaks.ravel(), alphas.ravel()).reshape(log_peaks.shape)
        series = pt.specify_shape(series, log_peaks.type.shape) if series.ndim else series
        distance = pt.expm1(below * ratio) + pt.expm1(-above * ratio) * below / above
        positive = series - log_y - pt.exp(log_peak) * distance
        zero = -(mu**below) / (phi * below)
        logp = pt.switch(value > 0, positive, pt.switch(pt.eq(value, 0), zero, -np.inf))
        return check_parameters(
            logp, mu > 0, phi > 0, power > 1, power < 2, msg="mu > 0, phi > 0, 1 < power < 2"
        )
