"""From first-order dynamics to those whose forcing lasts for a time ``inertia``.

A mode with decay rate ``r`` keeps its variance, and its correlation over a lag ``h`` becomes
``exp(-r h) (1 + r inertia (1 - exp(-h / inertia)))``. That is flat at ``h = 0``, and is the first
order's at ``inertia = 0``.

The state is the field and ``u``, the change that past forcing has yet to make. A step passes the
share ``b`` of ``u`` to the field, and multiplies both by ``g``. Both turn alike, so their
covariance is real. The ``dynamics`` have shape (S + 1, 6, M), with the parts ``g_re, g_im, q11,
q12, q22, b``, and otherwise the layout of `spectrum`. The start is always stationary.

In symbols, ``b = 1 - exp(-dt / inertia)`` and ``B = [[1, b], [0, 1 - b]]``, and the transition is
``g B``. The stationary covariance ``P`` and the innovation covariance ``Q`` are

    p11 = forcing / (2 rate)
    p12 = inertia forcing / 2
    p22 = p12 (1 + 2 inertia rate)
    Q   = P - |g|^2 B P B'
"""

import math

import numpy as np

from ..jit import Array, inner_kernel, kernel, summing_kernel

PARTS = 6


@inner_kernel
def _passed(step: float, inertia: float) -> tuple[float, float]:
    """Return ``b``, and its slope in ``step / inertia``."""
    if not inertia >= 0:
        return np.nan, np.nan
    return -math.expm1(-step / inertia), math.exp(-step / inertia)


@kernel
def deepen(first: Array, rate: Array, forcing: Array, dt: Array, inertia: float) -> Array:
    """Return the second order's dynamics, from stationary ``first`` ones and their inputs."""
    dynamics = np.empty((len(first), PARTS, len(rate)))
    for s in range(len(first)):
        b, old, new = _passed(dt[s - 1] if s else 1.0, inertia)[0], first[s], dynamics[s]
        for m in range(len(rate)):
            new[0, m], new[1, m], new[5, m] = old[0, m], old[1, m], b
        for m in range(len(rate)):
            kept = old[0, m] * old[0, m] + old[1, m] * old[1, m]
            p12 = 0.5 * inertia * forcing[m]
            p22 = p12 * (1.0 + 2.0 * inertia * rate[m])
            # Rounding could take the first below zero, in a step far shorter than the inertia.
            new[2, m] = np.maximum(old[2, m] - kept * b * (2.0 * p12 + b * p22), 0.0)
            new[3, m] = p12 - kept * (1.0 - b) * (p12 + b * p22)
            new[4, m] = p22 * (1.0 - kept * (1.0 - b) ** 2)
    return dynamics


@summing_kernel
def deepen_vjp(
    first: Array, rate: Array, forcing: Array, dt: Array, inertia: float, d: Array
) -> tuple[Array, Array, Array, Array, float]:
    """Pull the gradient ``d`` in the result of `deepen` back to each of its arguments."""
    d_first, d_dt, d_inertia = np.empty(first.shape), np.zeros(len(dt)), 0.0
    d_rate, d_forcing = np.zeros(len(rate)), np.zeros(len(rate))
    for s in range(len(first)):
        step, old, d_new = dt[s - 1] if s else 1.0, first[s], d[s]
        (b, c), d_b = _passed(step, inertia), 0.0
        for m in range(len(rate)):
            kept = old[0, m] * old[0, m] + old[1, m] * old[1, m]
            p12, growth = 0.5 * inertia * forcing[m], 1.0 + 2.0 * inertia * rate[m]
            p22, d11, d12, d22 = p12 * growth, d_new[2, m], d_new[3, m], d_new[4, m]
            lost = d11 * b * (2.0 * p12 + b * p22) + d12 * c * (p12 + b * p22) + d22 * c * c * p22
            d_first[s, 0, m] = d_new[0, m] - 2.0 * lost * old[0, m]
            d_first[s, 1, m] = d_new[1, m] - 2.0 * lost * old[1, m]
            d_first[s, 2, m] = d11
            d_p22 = d22 - kept * (d11 * b * b + d12 * c * b + d22 * c * c)
            d_p12 = d12 - kept * (2.0 * d11 * b + d12 * c) + d_p22 * growth
            d_b += d_new[5, m] + kept * (
                (d12 - 2.0 * d11) * (p12 + b * p22) + (2.0 * d22 - d12) * c * p22
            )
            d_forcing[m] += 0.5 * inertia * d_p12
            d_rate[m] += 2.0 * inertia * p12 * d_p22
            d_inertia += 0.5 * forcing[m] * d_p12 + 2.0 * rate[m] * p12 * d_p22
        if s and c > 0:
            d_dt[s - 1] = d_b * c / inertia
            d_inertia -= d_dt[s - 1] * step / inertia
    return d_first, d_rate, d_forcing, d_dt, d_inertia


def power(dynamics: Array, row: int, cos: Array | float) -> Array:
    """Return each mode's spectrum in time, over even steps of one ``row``.

    ``cos`` is the cosine of the frequency, counted from the mode's rotation. The covariance is a
    difference of two geometric sequences, so with ``S(r) = (1 - r^2) / (1 + r^2 - 2 r cos)`` the
    spectrum is ``(p11 + p12) S(|g|) - p12 S(|g| (1 - b))``.
    """
    p11, p12 = dynamics[0, 2:4]
    g_re, g_im, *_, b = dynamics[row]
    slow = np.sqrt(g_re**2 + g_im**2)

    def of_decay(kept: Array) -> Array:
        return (1 - kept**2) / np.maximum(1 + kept * (kept - 2 * cos), 1e-12)

    return np.maximum((p11 + p12) * of_decay(slow) - p12 * of_decay(slow * (1 - b)), 0.0)
