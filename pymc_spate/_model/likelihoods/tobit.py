"""Amounts with exact zeros, such as rain."""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from ..._core.jit import Array, Mask, exp_expm1, kernel, summing_kernel
from ..._data.packing import equals, without_dust
from ..parameters import Parameter, Values
from ..priors import lognormal
from .transformed import Transform, Transformed, TransformedGaussian

_KNOTS = np.arange(-2.9, 10, 0.015)  # the inverse sinh of means from -9 to 11,000 deviations


@lru_cache(maxsize=4)
def _positive_part(lam: float) -> CubicSpline:
    """Return ``E[max(0, z + normal) ** lam] / (1 + z ** 2) ** (lam / 2)``, over `_KNOTS`.

    Kummer's function gives that, but too slowly to call at each cell.
    """
    z = np.sinh(_KNOTS)
    even = special.gamma((lam + 1) / 2) * special.hyp1f1(-lam / 2, 0.5, -z * z / 2)
    odd = special.gamma(lam / 2 + 1) * special.hyp1f1((1 - lam) / 2, 1.5, -z * z / 2)
    share = (even + np.sqrt(2) * z * odd) * (2 / (1 + z * z)) ** (lam / 2) / np.sqrt(4 * np.pi)
    return CubicSpline(_KNOTS, share * (z > -8))


class Tobit(TransformedGaussian):
    """``y = threshold + max(0, w) ** lam``."""

    censors = True
    parameters = (Parameter("lam", "power", lognormal(2.0, 0.5), 2.0),)
    latent_unit = "{}^(1/lam)"

    def to_latent(self, y: Array, p: Values) -> Array:
        return (y - self.threshold) ** (1 / p["lam"])

    def log_slope(self, y: Array, p: Values) -> Array:
        return (1 / p["lam"] - 1) * np.log(y - self.threshold) - np.log(p["lam"])

    def from_latent(self, w: Array, p: Values) -> Array:
        return self.threshold + np.maximum(w, 0.0) ** p["lam"]

    def expected(self, signal: Array, p: Values, trials: Array | None) -> Array:
        sd = np.maximum(np.sqrt(p["tau2"]), 1e-150)
        position = np.clip(np.arcsinh(signal / sd), _KNOTS[0], _KNOTS[-1])
        share = np.maximum(_positive_part(float(p["lam"]))(position), 0.0)
        return self.threshold + share * np.hypot(signal, sd) ** p["lam"]

    @classmethod
    def read(cls, y: Array, threshold: float | None) -> Array:
        amounts = y if threshold else without_dust(y)
        if threshold is None:
            return amounts
        # A floor of 0.1 in single precision lies just above that threshold.
        return np.where((y <= threshold) | equals(y, threshold), threshold, amounts)

    def check(self, to_fit: bool) -> None:
        if np.nanmin(self.y) < self.threshold:
            raise ValueError(
                f"data has {(self.y < 0).sum()} negative values, down to {np.nanmin(self.y):g}, "
                "which family='tobit' cannot produce. Mask them if they are fill values for "
                "missing data, give the floor or the limit of detection as threshold=, or use "
                "family='normal'."
            )
        if to_fit and not self.exact.any():
            raise ValueError(
                f"data is all dry, with no value above {self.threshold:g}. Choose a wet period."
            )

    def warnings(self) -> Iterator[str]:
        floor, count = np.nanmin(self.y), np.isfinite(self.y).sum()
        tied = (self.y == floor).sum()
        if floor > self.threshold and tied > max(5, count / 20):
            yield (
                f"No value is censored, but {tied / count:.0%} of data is at its least value, "
                f"{floor:g}. If that stands for dry or undetected, pass threshold={floor:.7g}."
            )

    @cached_property
    def censored(self) -> Mask:
        return self.y == self.threshold

    # The rest only makes sampling faster.

    @cached_property
    def _log_typical(self) -> float:
        return float(np.log(self.y[self.exact] - self.threshold).mean())

    @cached_property
    def _log_ratio(self) -> Array:
        """Logarithm of each positive value over the typical one; minus infinity elsewhere."""
        with np.errstate(divide="ignore"):
            return np.log(np.nan_to_num(self.y - self.threshold)) - self._log_typical

    def unit(self, p: Values) -> Any:
        """Return the unit in which ``w`` has slope one in ``log y`` at the typical ``y``."""
        is_number = isinstance(p["lam"], float | np.ndarray)
        return (_unit if is_number else _unit.py_func)(p["lam"], self._log_typical)

    def working(self, p: Values) -> Array:
        values = np.zeros(self.y.shape)  # by the kernel of `follow`, so that pauses change no bit
        _power(np.zeros(values.size), self._log_ratio.ravel(), float(p["lam"]), values.ravel())
        return values

    def follow(self, working: Array, p: Values) -> Transform:
        """Hold a positive imputed cell on the data's scale, so it follows its seen neighbours."""
        wet = ~self.exact & (working > 0)
        imputed, ratio = p["lam"] * np.log(working[wet] / p["lam"]), self._log_ratio.copy()
        ratio[wet] = imputed
        others, ratio, total = working.ravel(), ratio.ravel(), imputed.sum()

        def at(p: Values) -> Transformed:
            lam, moved = p["lam"], np.empty(len(others))
            _power(others, ratio, lam, moved)

            def pull_back(d_values: Array) -> list[float]:
                return [_power_slope(moved, ratio, lam, d_values.ravel()) - total / lam**2]

            # The seen cells' share of the Jacobian is constant, by the choice of the unit.
            return Transformed(moved.reshape(working.shape), total / lam, pull_back)

        return at


@kernel
def _unit(lam: Any, log_typical: float) -> Any:
    return np.exp(log_typical / lam) / lam


@kernel
def _power(others: Array, log_ratio: Array, lam: float, out: Array) -> None:
    """Write the working values where the ratio is positive, and ``others`` elsewhere."""
    for i in range(len(out)):
        value = lam * exp_expm1(log_ratio[i] / lam)[0]
        out[i] = value if log_ratio[i] > -np.inf else others[i]


@summing_kernel
def _power_slope(values: Array, log_ratio: Array, lam: float, d_values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        slope = values[i] * (lam - log_ratio[i]) if log_ratio[i] > -np.inf else 0.0
        total += slope * d_values[i]
    return total / lam**2
