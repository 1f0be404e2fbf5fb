"""The spectral Kalman filter: one real variance and one complex mean per mode.

Every function takes coefficients of shape (T, K) as laid out in `basis`, and ``dynamics`` and
``rows`` as laid out in `spectrum`. ``seen`` (T,) marks the times that have data. Coefficients with
a single row stand for the same frame at every time.

Modes are handled in blocks, with time in the outer loop, so that the inner loop is vectorised and
its working set stays in the first-level cache. That set is one flat array with fixed offsets,
which lets the compiler see that its parts do not overlap.
"""

import numpy as np

from .jit import (
    LOG_2,
    LOG_2PI,
    Array,
    Indices,
    Mask,
    expanded,
    inlined,
    inner_kernel,
    kernel,
    log,
    prefetch,
    scratch,
    split,
)

BLOCK = 256
PITCH = BLOCK + 8  # not a power of two, so that the parts fall in different cache sets
# Offsets in the working set. PAIR is 1 for a mode that has a sine and 0 for a lone mode.
G_RE, G_IM, Q, PAIR, LEVEL, SQUARES, MANTISSA, EXPONENT = range(0, 8 * PITCH, PITCH)
R_RE, R_IM, R_VAR, D_RE, D_IM, D_Q, D_TAU2, OUT_RE = range(8 * PITCH, 16 * PITCH, PITCH)
OUT_IM, GAIN, TOTAL, SETTLED_SQUARES, WORK = range(16 * PITCH, 21 * PITCH, PITCH)
# Offsets in one time's filtered state.
RE, IM, VAR, STATE = range(0, 4 * PITCH, PITCH)


@kernel
def workspace(n_states: int) -> tuple[Array, Array]:
    """Return a working set, and room for the filtered states of a block."""
    return scratch(WORK), scratch(n_states * STATE).reshape(n_states, STATE)


@expanded
def parts(coefs: Array, t: int, n_modes: int, lo: int, n: int) -> tuple[Array, Array]:
    """Return a block's cosines and sines at one time. A lone mode's sine is another's number."""
    frame = coefs[min(t, len(coefs) - 1)]
    shift = len(frame) - n_modes
    return frame[lo : lo + n], frame[shift + lo : shift + lo + n]


@inlined
def _fetch_ahead(coefs: Array, t: int, n_modes: int, lo: int, n: int) -> None:
    """Start loading a later time: the processor does not foresee the jump between frames."""
    cosines, sines = parts(coefs, t, n_modes, lo, n)
    for m in range(0, n, 8):
        prefetch(cosines, m)
        prefetch(sines, m)


@inlined
def store(work: Array, coefs: Array, t: int, n_modes: int, lo: int, n: int) -> None:
    """Copy a block's output from the working set into the coefficients of one time."""
    cosines, sines = parts(coefs, t, n_modes, lo, n)
    skip = max(0, 2 * n_modes - coefs.shape[1] - lo)
    for m in range(n):
        cosines[m] = work[OUT_RE + m]
    source, target = work[OUT_IM + skip : OUT_IM + n], sines[skip:]
    for m in range(n - skip):
        target[m] = source[m]


@inlined
def load_step(work: Array, step: Array, lo: int, n: int) -> None:
    """Copy a block of one row of the dynamics into the working set."""
    for part in range(3):
        source, target = step[part, lo : lo + n], work[part * PITCH : part * PITCH + n]
        for m in range(n):
            target[m] = source[m]


@inlined
def add_step_gradient(work: Array, d_step: Array, lo: int, n: int) -> None:
    """Move a block's accumulated gradient into one row of the gradient in the dynamics."""
    for part in range(3):
        source, target = work[D_RE + part * PITCH :], d_step[part, lo : lo + n]
        for m in range(n):
            target[m] += source[m]
            source[m] = 0.0


@inlined
def predict(work: Array, state: Array, m: int) -> tuple[float, float, float]:
    """Return the mean and variance of a mode one step after a filtered state."""
    g_re, g_im = work[G_RE + m], work[G_IM + m]
    return (
        g_re * state[RE + m] - g_im * state[IM + m],
        g_re * state[IM + m] + g_im * state[RE + m],
        (g_re * g_re + g_im * g_im) * state[VAR + m] + work[Q + m],
    )


@inlined
def _step(
    work: Array, old: Array, new: Array, y_re: Array, y_im: Array, tau2: float, on: float
) -> None:
    """Predict and update every mode of a block. ``on`` is 1 if the time has data, or else 0."""
    for m in range(len(y_re)):
        a_re, a_im, variance = predict(work, old, m)
        total = on * (variance + tau2) + (1.0 - on)
        inverse = on / total
        v_re = y_re[m] - work[LEVEL + m] - a_re
        v_im = work[PAIR + m] * y_im[m] - a_im
        gain = variance * inverse
        new[RE + m] = a_re + gain * v_re
        new[IM + m] = a_im + gain * v_im
        new[VAR + m] = variance * (tau2 * inverse + (1.0 - on))
        work[SQUARES + m] += (v_re * v_re + v_im * v_im) * inverse
        # A running product replaces a logarithm per step. Its exponent is kept apart, so it can
        # neither overflow nor underflow.
        work[MANTISSA + m], exponent = split(work[MANTISSA + m] * total)
        work[EXPONENT + m] += exponent


@inlined
def _settle(work: Array, old: Array, new: Array, n: int, tau2: float) -> bool:
    """Say whether every variance has stopped changing, to rounding; if so, fix the gains."""
    moving = 0
    for m in range(n):
        moving += abs(new[VAR + m] - old[VAR + m]) > 1e-15 * new[VAR + m]
    if moving:
        return False
    for m in range(n):
        variance = predict(work, new, m)[2]
        work[TOTAL + m], work[GAIN + m] = variance + tau2, variance / (variance + tau2)
    return True


@inlined
def _settled_step(work: Array, old: Array, new: Array, y_re: Array, y_im: Array) -> None:
    """Do what is left of `_step` when the variances no longer change."""
    for m in range(len(y_re)):
        a_re, a_im, _ = predict(work, old, m)
        v_re = y_re[m] - work[LEVEL + m] - a_re
        v_im = work[PAIR + m] * y_im[m] - a_im
        new[RE + m] = a_re + work[GAIN + m] * v_re
        new[IM + m] = a_im + work[GAIN + m] * v_im
        work[SETTLED_SQUARES + m] += v_re * v_re + v_im * v_im


@inlined
def _close_settled(work: Array, n: int, n_steps: int) -> None:
    """Add the terms of a run of settled steps."""
    for m in range(n):
        log_det = n_steps * (1.0 + work[PAIR + m]) * log(work[TOTAL + m])
        work[SQUARES + m] += work[SETTLED_SQUARES + m] / work[TOTAL + m] + log_det
        work[SETTLED_SQUARES + m] = 0.0


@inner_kernel
def filter_block(
    coefs: Array,
    level: Array,
    dynamics: Array,
    rows: Indices,
    tau2: float,
    seen: Mask,
    lo: int,
    work: Array,
    states: Array,
) -> float:
    """Filter the block of modes that starts at ``lo``, and return its log-likelihood.

    ``level`` (T,) or (1,) is the mean of the constant mode. ``states`` has either T + 1 rows, of
    which row ``t + 1`` receives the state at time ``t``, or two rows that are used in turn.
    """
    n_modes = dynamics.shape[2]
    n, n_lone = min(BLOCK, n_modes - lo), 2 * n_modes - coefs.shape[1]
    work[:] = 0.0
    states[0] = 0.0
    for m in range(n):
        work[PAIR + m] = 1.0 if lo + m >= n_lone else 0.0
        work[MANTISSA + m] = 1.0
    n_seen, n_settled, settled, wrap = 0, 0, False, (1 if len(states) == 2 else -1)
    for t in range(len(rows)):
        old, new = states[t & wrap], states[(t + 1) & wrap]
        y_re, y_im = parts(coefs, t, n_modes, lo, n)
        _fetch_ahead(coefs, t + 2, n_modes, lo, n)
        if lo == 0:
            work[LEVEL] = level[min(t, len(level) - 1)]
        n_seen += seen[t]
        same_step = t > 0 and rows[t] == rows[t - 1]
        if settled and same_step and seen[t]:
            _settled_step(work, old, new, y_re, y_im)
            n_settled += 1
            if wrap < 0:
                for m in range(n):
                    new[VAR + m] = old[VAR + m]
            continue
        if n_settled:
            _close_settled(work, n, n_settled)
            n_settled = 0
        if not same_step:
            load_step(work, dynamics[rows[t]], lo, n)
        _step(work, old, new, y_re, y_im, tau2, 1.0 if seen[t] else 0.0)
        settled = same_step and seen[t] and _settle(work, old, new, n, tau2)
    if n_settled:
        _close_settled(work, n, n_settled)
    for m in range(n):
        log_det = log(work[MANTISSA + m]) + LOG_2 * work[EXPONENT + m] + n_seen * LOG_2PI
        work[SQUARES + m] += (1.0 + work[PAIR + m]) * log_det
    return -0.5 * work[SQUARES : SQUARES + n].sum()


@kernel
def loglik(
    coefs: Array, level: Array, dynamics: Array, rows: Indices, tau2: float, seen: Mask
) -> float:
    """Return the log-likelihood, which is not finite if the inputs give no density."""
    work, states = workspace(2)
    total = 0.0 if tau2 >= 0 else np.nan
    for lo in range(0, dynamics.shape[2], BLOCK):
        total += filter_block(coefs, level, dynamics, rows, tau2, seen, lo, work, states)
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

    The gradient in the data, which is minus the precision times the data, is written to
    ``d_coefs``, unless that has no rows.
    """
    n_times, n_modes = len(rows), dynamics.shape[2]
    work, states = workspace(n_times + 1)
    d_level, d_dynamics, d_tau2 = np.zeros(len(level)), np.zeros(dynamics.shape), 0.0
    value = 0.0 if tau2 >= 0 else np.nan
    for lo in range(0, n_modes, BLOCK):
        n = min(BLOCK, n_modes - lo)
        value += filter_block(coefs, level, dynamics, rows, tau2, seen, lo, work, states)
        for t in range(n_times - 1, -1, -1):
            if t < n_times - 1 and rows[t] != rows[t + 1]:
                add_step_gradient(work, d_dynamics[rows[t + 1]], lo, n)
                load_step(work, dynamics[rows[t]], lo, n)
            if lo == 0:
                work[LEVEL] = level[min(t, len(level) - 1)]
            y_re, y_im = parts(coefs, t, n_modes, lo, n)
            _reverse_step(work, states[t], y_re, y_im, tau2, 1.0 if seen[t] else 0.0)
            if lo == 0:
                d_level[min(t, len(level) - 1)] -= work[OUT_RE]
            if len(d_coefs):
                store(work, d_coefs, t, n_modes, lo, n)
        add_step_gradient(work, d_dynamics[rows[0]], lo, n)
        d_tau2 += work[D_TAU2 : D_TAU2 + n].sum()
    return value, d_level, d_dynamics, d_tau2


@inlined
def _reverse_step(
    work: Array, old: Array, y_re: Array, y_im: Array, tau2: float, on: float
) -> None:
    """Carry the gradient in the filtered state (``R_RE``, ``R_IM``, ``R_VAR``) one time back."""
    for m in range(len(y_re)):
        a_re, a_im, variance = predict(work, old, m)
        inverse = on / (on * (variance + tau2) + (1.0 - on))
        gain, rest = variance * inverse, tau2 * inverse + (1.0 - on)
        e_re = (y_re[m] - work[LEVEL + m] - a_re) * inverse
        e_im = (work[PAIR + m] * y_im[m] - a_im) * inverse
        r_re, r_im, r_var = work[R_RE + m], work[R_IM + m], work[R_VAR + m]
        d_total = 0.5 * (e_re * e_re + e_im * e_im - (1.0 + work[PAIR + m]) * inverse)
        cross = r_re * e_re + r_im * e_im
        d_variance = d_total + rest * (cross + rest * r_var)
        work[D_TAU2 + m] += d_total + gain * (gain * r_var - cross)
        work[OUT_RE + m], work[OUT_IM + m] = gain * r_re - e_re, gain * r_im - e_im
        d_re, d_im = rest * r_re + e_re, rest * r_im + e_im
        g_re, g_im = work[G_RE + m], work[G_IM + m]
        through_variance = 2.0 * old[VAR + m] * d_variance
        work[D_RE + m] += d_re * old[RE + m] + d_im * old[IM + m] + g_re * through_variance
        work[D_IM + m] += d_im * old[RE + m] - d_re * old[IM + m] + g_im * through_variance
        work[D_Q + m] += d_variance
        work[R_RE + m] = g_re * d_re + g_im * d_im
        work[R_IM + m] = g_re * d_im - g_im * d_re
        work[R_VAR + m] = (g_re * g_re + g_im * g_im) * d_variance


@kernel
def innovations(
    coefs: Array, dynamics: Array, rows: Indices, tau2: float, seen: Mask
) -> tuple[Array, Array]:
    """Return the one-step-ahead errors, shape (T, K), and their variances, shape (T, M)."""
    n_times, n_modes = len(rows), dynamics.shape[2]
    work, states = workspace(n_times + 1)
    errors, variances = np.empty(coefs.shape), np.empty((n_times, n_modes))
    for lo in range(0, n_modes, BLOCK):
        n = min(BLOCK, n_modes - lo)
        filter_block(coefs, np.zeros(1), dynamics, rows, tau2, seen, lo, work, states)
        for t in range(n_times):
            load_step(work, dynamics[rows[t]], lo, n)
            y_re, y_im = parts(coefs, t, n_modes, lo, n)
            for m in range(n):
                a_re, a_im, variance = predict(work, states[t], m)
                work[OUT_RE + m], work[OUT_IM + m] = y_re[m] - a_re, y_im[m] - a_im
                variances[t, lo + m] = variance + tau2
            store(work, errors, t, n_modes, lo, n)
    return errors, variances


@kernel
def from_innovations(z: Array, dynamics: Array, rows: Indices, tau2: float, seen: Mask) -> Array:
    """Return the data whose standardised one-step-ahead errors are ``z``: a draw, if it is normal.

    ``tau2`` may be negative, as long as the covariance stays positive definite.
    """
    n_times, n_modes = len(rows), dynamics.shape[2]
    (work, states), mean = workspace(n_times + 1), scratch(STATE)
    coefs, zeros = np.empty(z.shape), np.zeros((1, z.shape[1]))
    for lo in range(0, n_modes, BLOCK):
        n = min(BLOCK, n_modes - lo)
        filter_block(zeros, np.zeros(1), dynamics, rows, tau2, seen, lo, work, states)
        mean[:] = 0.0
        for t in range(n_times):
            if t == 0 or rows[t] != rows[t - 1]:
                load_step(work, dynamics[rows[t]], lo, n)
            z_re, z_im = parts(z, t, n_modes, lo, n)
            old, on = states[t], 1.0 if seen[t] else 0.0
            for m in range(n):
                mean[VAR + m] = old[VAR + m]
            for m in range(n):
                a_re, a_im, variance = predict(work, mean, m)
                sd = np.sqrt(variance + tau2)
                gain = on * variance / sd if sd != 0 else 0.0
                work[OUT_RE + m], work[OUT_IM + m] = a_re + sd * z_re[m], a_im + sd * z_im[m]
                mean[RE + m] = a_re + gain * z_re[m]
                mean[IM + m] = a_im + gain * work[PAIR + m] * z_im[m]
            store(work, coefs, t, n_modes, lo, n)
    return coefs


@kernel
def covariance_product(
    coefs: Array, dynamics: Array, rows: Indices, tau2: float, product: Array
) -> Array:
    """Multiply by the data's covariance, into ``product``: one recursion backward and one forward."""
    n_times, n_modes = len(rows), dynamics.shape[2]
    n_lone = 2 * n_modes - coefs.shape[1]
    work, sums = workspace(n_times)
    for lo in range(0, n_modes, BLOCK):
        n = min(BLOCK, n_modes - lo)
        work[:] = 0.0
        for t in range(n_times - 1, -1, -1):
            if t == n_times - 1 or rows[t] != rows[t + 1]:
                load_step(work, dynamics[rows[t]], lo, n)
            y_re, y_im = parts(coefs, t, n_modes, lo, n)
            total = sums[t]
            for m in range(n):
                b_re = y_re[m] + work[R_RE + m]
                b_im = (y_im[m] if lo + m >= n_lone else 0.0) + work[R_IM + m]
                total[RE + m], total[IM + m] = work[Q + m] * b_re, work[Q + m] * b_im
                work[R_RE + m] = work[G_RE + m] * b_re + work[G_IM + m] * b_im
                work[R_IM + m] = work[G_RE + m] * b_im - work[G_IM + m] * b_re
        for t in range(n_times):
            if t > 0 and rows[t] != rows[t - 1]:
                load_step(work, dynamics[rows[t]], lo, n)
            y_re, y_im = parts(coefs, t, n_modes, lo, n)
            total = sums[t]
            for m in range(n):
                g_re, g_im = work[G_RE + m], work[G_IM + m]
                x_re = g_re * work[R_RE + m] - g_im * work[R_IM + m] + total[RE + m]
                x_im = g_re * work[R_IM + m] + g_im * work[R_RE + m] + total[IM + m]
                work[R_RE + m], work[R_IM + m] = x_re, x_im
                work[OUT_RE + m], work[OUT_IM + m] = x_re + tau2 * y_re[m], x_im + tau2 * y_im[m]
            store(work, product, t, n_modes, lo, n)
    return product
