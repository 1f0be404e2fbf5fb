"""Tweedie's distribution for a power between 1 and 2: a Poisson number of gamma amounts.

At a positive ``y`` its density is Dunn and Smyth's (2005) series over that number ``j``. With

    alpha = (2 - power) / (power - 1)
    peak  = y^(2 - power) / (phi (2 - power))

the largest term is near ``j = peak``. Where the mean is ``y``,

    y density = exp(-(1 + alpha) peak) sum over j >= 1 of
                peak^j (alpha peak)^(j alpha) / (j! Gamma(j alpha))

The leading factor goes into each term, which keeps the sum of modest size. By Stirling's formula
with its `remainder`, the logarithm of a term is then exactly

    log(sqrt(alpha) / (2 pi)) - (1 + alpha) distance - remainder(j) - remainder(j alpha)

where ``distance = j log(j / peak) - (j - peak)``. Another mean multiplies the density by
``exp(-deviance / (2 phi))``, which is left to the caller.
"""

import math

import numpy as np
from scipy import special

from .jit import LOG_2PI, Array, inner_kernel, kernel
from .stirling import remainder

_NEGLIGIBLE = 1e-17
# Up to this peak and this alpha, the terms that matter are in the table and their ratios finite.
_TABLED_PEAK = 64.0
_TABLED_ALPHA = 100.0
_TABLE = 200
MOST_COUNT = 1e15  # beyond which a Poisson draw is as good as its mean


@inner_kernel
def _log_term(j: float, excess: float, peak: float, alpha: float) -> float:
    """Return the logarithm of term ``j = peak + excess``, less what all the terms share."""
    share = excess / peak
    if abs(share) < 1e-3:
        series = 1 / 2 - share * (1 / 6 - share * (1 / 12 - share * (1 / 20 - share / 30)))
        distance = excess * share * series
    else:
        distance = j * math.log1p(share) - excess
    return -(1 + alpha) * distance - remainder(j) - remainder(j * alpha)


@inner_kernel
def _sum_of_terms(peak: float, alpha: float) -> float:
    """Sum outward from the largest term. A wide series is an integral, and needs few of them."""
    step, first = math.sqrt(peak / (1 + alpha)) / 1.5, peak
    if step < 1 or peak < _TABLED_PEAK:
        step, first = 1.0, max(np.floor(peak), 1.0)
        here = _log_term(first, first - peak, peak, alpha)
        first += _log_term(first + 1, first + 1 - peak, peak, alpha) > here
    top, total = _log_term(first, first - peak, peak, alpha), 1.0
    for stride in (step, -step):
        for k in range(1, _TABLE):
            j = first + k * stride
            if j < 1:
                break
            term = math.exp(_log_term(j, first - peak + k * stride, peak, alpha) - top)
            total += term
            if not term > _NEGLIGIBLE:
                break
    return top + math.log(total * step)


@inner_kernel
def _sum_by_ratios(log_peak: float, alpha: float, logs: Array, ratios: Array) -> float:
    """Sum outward likewise, with the gamma functions from a table.

    Term ``j + 1`` is term ``j`` times ``peak^(1 + alpha) ratios[j]``.
    """
    peak, factor = math.exp(log_peak), math.exp((1 + alpha) * log_peak)
    first, total, term = max(int(peak + 0.5), 1), 1.0, 1.0
    for j in range(first, _TABLE):
        term *= factor * ratios[j]
        total += term
        if term < _NEGLIGIBLE:
            break
    term = 1.0
    for j in range(first - 1, 0, -1):
        term /= factor * ratios[j]
        total += term
        if term < _NEGLIGIBLE:
            break
    return (1 + alpha) * (first * log_peak - peak) + logs[first] + math.log(total)


@kernel
def log_series(log_peaks: Array, alpha: float) -> Array:
    """Return ``log(y * density)`` where the mean is ``y``, for each logarithm of a peak."""
    out = np.full(len(log_peaks), np.nan)
    if not 0 < alpha < np.inf:
        return out
    has_table = alpha <= _TABLED_ALPHA and len(out) > 8
    logs = np.zeros((_TABLE + 1) * has_table)
    for j in range(1, len(logs)):
        logs[j] = (1 + alpha) * j * (1 - math.log(j)) - remainder(j) - remainder(j * alpha)
    ratios, shared = np.exp(logs[1:] - logs[:-1]), 0.5 * math.log(alpha) - LOG_2PI
    for i, log_peak in enumerate(log_peaks):
        if has_table and log_peak < math.log(_TABLED_PEAK):
            out[i] = shared + _sum_by_ratios(log_peak, alpha, logs, ratios)
        elif log_peak < -50:  # where the first term is all
            first = (1 + alpha) * (log_peak + 1) - remainder(1.0) - remainder(alpha)
            out[i] = shared + first
        elif log_peak < 700:
            out[i] = shared + _sum_of_terms(math.exp(log_peak), alpha)
    return out


@kernel
def log_series_each(log_peaks: Array, alphas: Array) -> Array:
    """Return `log_series` with one ``alpha`` for each peak."""
    out, first = np.empty(len(alphas)), 0
    for end in range(1, len(alphas) + 1):
        if end == len(alphas) or alphas[end] != alphas[first]:
            out[first:end] = log_series(log_peaks[first:end], alphas[first])
            first = end
    return out


@kernel
def log_series_vjp(log_peaks: Array, alphas: Array, d_out: Array) -> tuple[Array, Array]:
    """Return the gradients in the arguments of `log_series_each`, by central differences."""
    step, change = 1e-5 / (1 + alphas), 1e-5 * alphas
    by_peak = log_series_each(log_peaks + step, alphas) - log_series_each(log_peaks - step, alphas)
    up, down = alphas + change, alphas - change
    by_alpha = log_series_each(log_peaks, up) - log_series_each(log_peaks, down)
    return d_out * by_peak / (2 * step), d_out * by_alpha / (2 * change)


def mixture(mu: Array, phi: Array, power: Array) -> tuple[Array, Array, Array]:
    """Return the mean number of amounts, and the shape and the scale of each."""
    count = mu ** (2 - power) / (phi * (2 - power))
    return count, (2 - power) / (power - 1), phi * (power - 1) * mu ** (power - 1)


def poisson(mean: Array, rng: np.random.Generator) -> Array:
    """Draw counts, however large their mean."""
    return np.where(mean < MOST_COUNT, rng.poisson(np.fmin(mean, MOST_COUNT)), mean)


def draw(mu: Array, phi: Array, power: Array, rng: np.random.Generator) -> Array:
    """Draw one value for each entry of the broadcast parameters."""
    count, shape, scale = mixture(mu, phi, power)
    return rng.standard_gamma(poisson(count, rng) * shape) * scale


def cdf(y: Array, mu: Array, phi: Array, power: Array) -> Array:
    """Return the chance of a value at or below each of a vector. ``phi`` and ``power`` are one.

    It is the sum over ``j`` of ``Poisson(j; count) GammaCDF(y; j shape, scale)``, for `mixture`.
    """
    count, shape, scale = mixture(mu, phi, power)
    reach = 9 * np.sqrt(count)
    j = np.maximum(np.floor(count - reach), 0.0)
    last = count + reach + 12
    step = np.where(j > 0, np.maximum(np.floor(np.sqrt(count / (1 + shape)) / 2), 1.0), 1.0)
    below, total = np.zeros(len(y)), np.zeros(len(y))
    left = np.flatnonzero((y > 0) & (count < MOST_COUNT))
    while len(left):
        n = j[left]
        mean = count[left]
        weight = np.exp(special.xlogy(n, mean) - mean - special.gammaln(n + 1))
        below[left] += weight * special.gammainc(n * shape, y[left] / scale[left])
        total[left] += weight
        j[left] += step[left]
        left = left[j[left] <= last[left]]
    return np.divide(below, total, out=np.where(y > 0, y >= mu, np.exp(-count)), where=total > 0)
