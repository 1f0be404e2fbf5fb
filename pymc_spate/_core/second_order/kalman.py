"""The functions of the first order's `kalman`, for dynamics of the second.

`recursions` has the equations, and shapes are as in the first order but for the six parts of the
``dynamics``. Each function copies a block of modes into the layout of `recursions`, works on it in
the cache, and copies the result back.
"""

import numpy as np

from ..gaps.fourier import BUNDLE, HALF
from ..jit import LOG_2PI, Array, Indices, Mask, inner_kernel, kernel, log, scratch, summing_kernel
from . import recursions
from .dynamics import PARTS
from .recursions import BLOCK, STATE

_MODES = BLOCK * HALF


@kernel
def _workspace(n_times: int, n_rows: int) -> tuple[Array, Array, Array, Array]:
    """Return a block's values, steps and variances, and the recursions' room."""
    return (
        scratch(n_times * BLOCK * BUNDLE).reshape(n_times, -1),
        scratch(n_rows * PARTS * _MODES).reshape(n_rows, -1),
        scratch(n_times * _MODES).reshape(n_times, -1),
        scratch((n_times + 2) * BLOCK * STATE),
    )


@inner_kernel
def _place(m: int, parts: int) -> int:
    """Return where the first part of a block's mode is."""
    return (m >> 3) * parts * HALF + (m & 7)


@inner_kernel
def _spread(source: Array, target: Array, first: int, parts: int, part: int) -> None:
    """Copy one part of the modes from ``first`` on into a block."""
    if first == 0 and len(source) == _MODES:
        for bundle in range(BLOCK):
            recursions.copy(source, bundle * HALF, target, (bundle * parts + part) * HALF)
    else:
        for m in range(len(source)):
            target[_place(first + m, parts) + part * HALF] = source[m]


@inner_kernel
def _load(coefs: Array, dynamics: Array, lo: int, values: Array, steps: Array) -> int:
    """Fill a block with the modes from ``lo`` on, and return the number of its bundles."""
    n_modes = dynamics.shape[2]
    hi, shift = min(lo + _MODES, n_modes), coefs.shape[1] - n_modes
    paired = min(max(lo, n_modes - shift), hi)
    if paired > lo or hi < lo + _MODES:
        values[:], steps[:] = 0.0, 0.0
    for t in range(len(values)):
        frame = coefs[min(t, len(coefs) - 1)]
        _spread(frame[lo:hi], values[t], 0, 2, 0)
        _spread(frame[shift + paired : shift + hi], values[t], paired - lo, 2, 1)
    for row in range(len(dynamics)):
        for part in range(PARTS):
            _spread(dynamics[row, part, lo:hi], steps[row], 0, PARTS, part)
    return (hi - lo + HALF - 1) // HALF


@inner_kernel
def _unload(values: Array, n_modes: int, lo: int, sign: float, coefs: Array) -> None:
    """Copy a block back, with its sines times a ``sign``."""
    hi, shift = min(lo + _MODES, n_modes), coefs.shape[1] - n_modes
    for t in range(len(coefs)):
        for m in range(lo, hi):
            coefs[t, m] = values[t, _place(m - lo, 2)]
        for m in range(max(lo, n_modes - shift), hi):
            coefs[t, shift + m] = sign * values[t, _place(m - lo, 2) + HALF]


@inner_kernel
def _count(n_modes: int, n_lone: int, lo: int, counted: Array) -> None:
    """Mark the coefficients that a block has."""
    for m in range(_MODES):
        counted[_place(m, 2)] = lo + m < n_modes
        counted[_place(m, 2) + HALF] = n_lone <= lo + m < n_modes


@summing_kernel
def _block_loglik(errors: Array, variances: Array, seen: Mask, counted: Array, count: int) -> float:
    """Return ``-1/2 sum (error^2 / variance + log(2 pi variance))`` over a block's data."""
    total = 0.0
    for t in range(len(seen)):
        frame, spreads = errors[t], variances[t]
        for bundle in range(count if seen[t] else 0):
            for i in range(bundle * BUNDLE, bundle * BUNDLE + HALF):
                variance = spreads[i - bundle * HALF]
                squares = frame[i] * frame[i] + frame[i + HALF] * frame[i + HALF]
                # Under this, a variance is only the filter's guard against zero.
                term = log(variance) + LOG_2PI if 1e-35 < variance < np.inf else np.nan
                weight = counted[i] + counted[i + HALF]
                total += squares / variance + (weight * term if weight else 0.0)
    return -0.5 * total


@inner_kernel
def _less_level(values: Array, level: Array) -> None:
    for t in range(len(values)):
        values[t, 0] -= level[min(t, len(level) - 1)]


@kernel
def loglik(
    coefs: Array, level: Array, dynamics: Array, rows: Indices, tau2: float, seen: Mask
) -> float:
    """Return the log-likelihood, which is not finite if the inputs give no density."""
    values, steps, variances, room = _workspace(len(rows), len(dynamics))
    n_modes = dynamics.shape[2]
    total, counted = 0.0 if tau2 >= 0 else np.nan, scratch(BLOCK * BUNDLE)
    for lo in range(0, n_modes, _MODES):
        count = _load(coefs, dynamics, lo, values, steps)
        _less_level(values[: len(rows) * (lo == 0)], level)
        _count(n_modes, 2 * n_modes - coefs.shape[1], lo, counted)
        recursions.filter_block(values, steps, rows, seen, tau2, room, variances, count)
        total += _block_loglik(values, variances, seen, counted, count)
    return total


@kernel
def loglik_gradient(
    coefs: Array,
    level: Array,
    dynamics: Array,
    rows: Indices,
    tau2: float,
    seen: Mask,
    d_coefs: Array,
) -> tuple[float, Array, Array, float]:
    """Return the log-likelihood and its gradients in the level, the dynamics and ``tau2``.

    The gradient in the data is written to ``d_coefs``, which may be ``coefs``, or have no rows.
    """
    values, steps, variances, room = _workspace(len(rows), len(dynamics))
    n_modes = dynamics.shape[2]
    total, counted = 0.0 if tau2 >= 0 else np.nan, scratch(BLOCK * BUNDLE)
    d_level, d_dynamics, d_tau2 = np.zeros(len(level)), np.empty(dynamics.shape), 0.0
    d_steps, d_noise = scratch(2 * steps.size).reshape(len(steps), -1), scratch(BLOCK * BUNDLE)
    for lo in range(0, n_modes, _MODES):
        count = _load(coefs, dynamics, lo, values, steps)
        _less_level(values[: len(rows) * (lo == 0)], level)
        _count(n_modes, 2 * n_modes - coefs.shape[1], lo, counted)
        recursions.filter_block(values, steps, rows, seen, tau2, room, variances, count)
        total += _block_loglik(values, variances, seen, counted, count)
        d_steps[:], d_noise[:] = 0.0, 0.0
        filtered = values, steps, rows, seen, tau2, room
        recursions.reverse_block(*filtered, counted, d_steps, d_noise, count)
        d_tau2 += 0.5 * d_noise.sum()
        _unload(values, n_modes, lo, 1.0, d_coefs)
        for t in range(len(rows) * (lo == 0)):
            d_level[min(t, len(level) - 1)] -= values[t, 0]
        for row in range(len(dynamics)):
            for part in range(PARTS):
                out, sums = d_dynamics[row, part, lo : lo + _MODES], d_steps[row, part * BUNDLE :]
                for m in range(len(out)):
                    out[m] = sums[_place(m, 2 * PARTS)] + sums[_place(m, 2 * PARTS) + HALF]
    return total, d_level, d_dynamics, d_tau2


@kernel
def innovations(
    coefs: Array, dynamics: Array, rows: Indices, tau2: float, seen: Mask
) -> tuple[Array, Array]:
    """Return the one-step-ahead errors, shape (T, K), and their variances, shape (T, M)."""
    (values, steps, block_variances, room), n_modes = (
        _workspace(len(rows), len(dynamics)),
        dynamics.shape[2],
    )
    errors, variances = np.empty(coefs.shape), np.empty((len(rows), n_modes))
    for lo in range(0, n_modes, _MODES):
        count = _load(coefs, dynamics, lo, values, steps)
        recursions.filter_block(values, steps, rows, seen, tau2, room, block_variances, count)
        _unload(values, n_modes, lo, 1.0, errors)
        for t in range(len(rows)):
            for m in range(min(_MODES, n_modes - lo)):
                variances[t, lo + m] = block_variances[t, m]
    return errors, variances


@kernel
def from_innovations(z: Array, dynamics: Array, rows: Indices, tau2: float, seen: Mask) -> Array:
    """Return the data whose standardised one-step-ahead errors are ``z``."""
    (values, steps, _, room), coefs = _workspace(len(rows), len(dynamics)), np.empty(z.shape)
    for lo in range(0, dynamics.shape[2], _MODES):
        count = _load(z, dynamics, lo, values, steps)
        recursions.colour(values, steps, rows, seen, tau2, 1.0, room, 0, count)
        _unload(values, dynamics.shape[2], lo, -1.0, coefs)
    return coefs


@kernel
def smooth(coefs: Array, dynamics: Array, rows: Indices, tau2: float, seen: Mask) -> Array:
    """Replace the data by the field's mean given them, at every time.

    That is the field's covariance, times the data's precision, times the data.
    """
    values, steps, _, room = _workspace(len(rows), len(dynamics))
    for lo in range(0, dynamics.shape[2], _MODES):
        count = _load(coefs, dynamics, lo, values, steps)
        recursions.score(values, steps, rows, seen, tau2, -1.0, room, 0, count)
        for t in range(len(rows)):  # undo the conjugate that it leaves
            for m in range(_MODES):
                values[t, _place(m, 2) + HALF] *= -1.0
        recursions.covariance(values, steps, rows, seen, 0.0, 1.0, room, 0, count)
        _unload(values, dynamics.shape[2], lo, -1.0, coefs)
    return coefs
