"""The spectral Kalman filter: one real variance and one complex mean per mode.

A mode's data ``y`` is its cosine coefficient plus ``i`` times its sine coefficient. With ``g`` and
``q`` from ``dynamics[rows[t]]``, the state-space model is

    state[t] = g state[t - 1] + innovation     variance q in each part
    y[t]     = level[t] + state[t] + noise     variance tau2 (the nugget) in each part

Only the constant mode has a ``level``. The filtered mean ``x`` and variance ``P`` start at zero:

    a        = g x                             the predicted mean
    variance = |g|^2 P + q                     and its variance
    v        = y - level - a                   the one-step error
    total    = variance + tau2                 and its variance
    gain     = variance / total
    x        = a + gain v
    P        = variance tau2 / total

    loglik   = -1/2 sum over times and modes of |v|^2 / total + c log(2 pi total)

Here ``c = 1 + PAIR`` counts the mode's coefficients. A time with no data has no gain and no term.

Every function takes coefficients of shape (T, K) as laid out in `basis`, and ``dynamics``
(S + 1, 3, M) and ``rows`` (T,) as laid out in `spectrum`. ``seen`` (T,) marks the times that have
data. Coefficients with a single row stand for the same frame at every time.
"""

import numpy as np

# isort: off
from . import settled
from .blocks import BLOCK, CONSTANT, G_IM, G_RE, IM, PAIR, Q, RE, SETTLED, STATE, VAR
from .blocks import EXPONENT, MANTISSA, OUT_IM, OUT_RE, SQUARES
from .blocks import D_IM, D_Q, D_RE, D_TAU2, R_IM, R_RE, R_VAR
from .blocks import add_step_gradient, fetch, load_step, parts, predict, store, workspace
from .jit import LOG_2, LOG_2PI, Array, Indices, Mask
from .jit import inlined, inner_kernel, kernel, log, scratch, split, total_of
from .settled import ERRORS, GROUP


@inlined
def _step(
    work: Array,
    old: Array,
    new: Array,
    y_re: Array,
    y_im: Array,
    level: float,
    tau2: float,
    on: float,
) -> None:
    """Predict and update every mode of a block. ``on`` is 1 if the time has data, or else 0."""
    for m in range(len(y_re)):
        a_re, a_im, variance = predict(work, old, m)
        total = on * (variance + tau2) + (1.0 - on)
        inverse = on / total
        v_re = y_re[m] - work[CONSTANT + m] * level - a_re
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


@inner_kernel
def _filter(
    coefs: Array,
    level: Array,
    dynamics: Array,
    rows: Indices,
    tau2: float,
    seen: Mask,
    lo: int,
    work: Array,
    states: Array,
    errors: Array,
) -> float:
    """Do `filter_block`. Unless ``errors`` is empty, settled runs keep those and not states.

    The spare number after each state's cosines is the length of the run that ends there.
    """
    n_times, n_modes = len(rows), dynamics.shape[2]
    n, n_lone = min(BLOCK, n_modes - lo), 2 * n_modes - coefs.shape[1]
    work[:SETTLED] = 0.0
    states[0] = 0.0
    for m in range(n):
        work[PAIR + m] = 1.0 if lo + m >= n_lone else 0.0
        work[MANTISSA + m] = 1.0
    work[CONSTANT] = lo == 0
    t, stop, wrap = 0, 0, (1 if len(states) == 2 else -1)
    flat = states.reshape(states.size)[: states.size if wrap < 0 else 0]
    while t < n_times:
        old, new = states[t & wrap], states[(t + 1) & wrap]
        y_re, y_im = parts(coefs, t, n_modes, lo, n)
        fetch(coefs, t + 1, n_modes, lo, n)
        if t == 0 or rows[t] != rows[t - 1]:
            load_step(work, dynamics[rows[t]], lo, n)
        _step(work, old, new, y_re, y_im, level[min(t, len(level) - 1)], tau2, 1.0 * seen[t])
        new[BLOCK], stop = 0.0, max(stop, t)
        while stop < n_times and seen[stop] and rows[stop] == rows[t]:
            stop += 1
        t += 1
        if stop > t and (stop - t) % GROUP == 0 and settled.has_settled(old, new, n):
            settled.run(coefs, level, tau2, (n_modes, lo, n), t, stop, work, new, flat, errors)
            settled.last_state(work, states[stop & wrap], n)
            states[stop & wrap, BLOCK], t = stop - t, stop
    constant = seen.sum() * LOG_2PI
    for m in range(n):
        log_det = log(work[MANTISSA + m]) + LOG_2 * work[EXPONENT + m] + constant
        work[SQUARES + m] += (1.0 + work[PAIR + m]) * log_det
    return -0.5 * total_of(work[SQUARES : SQUARES + n])


@inlined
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
    return _filter(coefs, level, dynamics, rows, tau2, seen, lo, work, states, work[:0])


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
    ``d_coefs``, unless that has no rows. It may be ``coefs`` itself.
    """
    n_times, n_modes = len(rows), dynamics.shape[2]
    (work, states), errors = workspace(n_times + 1), scratch(n_times * ERRORS)
    d_level, d_dynamics, d_tau2 = np.zeros(len(level)), np.zeros(dynamics.shape), 0.0
    value = 0.0 if tau2 >= 0 else np.nan
    for lo in range(0, n_modes, BLOCK):
        n, t = min(BLOCK, n_modes - lo), n_times - 1
        value += _filter(coefs, level, dynamics, rows, tau2, seen, lo, work, states, errors)
        while t >= 0:
            if t < n_times - 1 and rows[t] != rows[t + 1]:
                add_step_gradient(work, d_dynamics[rows[t + 1]], lo, n)
                load_step(work, dynamics[rows[t]], lo, n)
            start = t + 1 - int(states[t + 1, BLOCK])
            if start <= t:
                block, first = (n_modes, lo, n), states[start]
                settled.reverse_run(
                    tau2, block, start, t + 1, work, first, errors, d_level, d_coefs
                )
                t = start - 1
            (y_re, y_im), at = parts(coefs, t, n_modes, lo, n), min(t, len(level) - 1)
            _reverse_step(work, states[t], y_re, y_im, level[at], tau2, 1.0 * seen[t])
            if lo == 0:
                d_level[at] -= work[OUT_RE]
            if len(d_coefs):
                store(work, d_coefs, t, n_modes, lo, n)
            t -= 1
        add_step_gradient(work, d_dynamics[rows[0]], lo, n)
        d_tau2 += total_of(work[D_TAU2 : D_TAU2 + n])
    return value, d_level, d_dynamics, d_tau2


@inlined
def _reverse_step(
    work: Array, old: Array, y_re: Array, y_im: Array, level: float, tau2: float, on: float
) -> None:
    """Carry the gradient in the filtered state one time back: the adjoint of `_step`.

    The gradient in the filtered mean is ``r``. That in the filtered variance is
    ``|r|^2 / 2 + r_var``, whose second part does not depend on the data. With ``x`` and ``P`` the
    ``old`` state, ``rest = 1 - gain``, ``e = v / total`` and ``d_log_det = -c / (2 total)``,

        out        = gain r - e                    the gradient in y
        d          = rest r + e                    in the predicted mean
        free       = d_log_det + rest^2 r_var
        d_variance = |d|^2 / 2 + free              in the predicted variance, and so in q
        d_g        = d conj(x) + 2 g P d_variance
        d_tau2     = |out|^2 / 2 + d_log_det + gain^2 r_var

    The time before then has ``r = conj(g) d`` and ``r_var = |g|^2 free``.
    """
    for m in range(len(y_re)):
        a_re, a_im, variance = predict(work, old, m)
        inverse = on / (on * (variance + tau2) + (1.0 - on))
        gain, rest = variance * inverse, tau2 * inverse + (1.0 - on)
        e_re = (y_re[m] - work[CONSTANT + m] * level - a_re) * inverse
        e_im = (work[PAIR + m] * y_im[m] - a_im) * inverse
        r_re, r_im, r_var = work[R_RE + m], work[R_IM + m], work[R_VAR + m]
        out_re, out_im = gain * r_re - e_re, gain * r_im - e_im
        d_re, d_im = rest * r_re + e_re, rest * r_im + e_im
        d_log_det = -0.5 * (1.0 + work[PAIR + m]) * inverse
        free = d_log_det + rest * rest * r_var
        d_variance = 0.5 * (d_re * d_re + d_im * d_im) + free
        work[D_TAU2 + m] += (
            0.5 * (out_re * out_re + out_im * out_im) + d_log_det + gain * gain * r_var
        )
        work[OUT_RE + m], work[OUT_IM + m] = out_re, out_im
        g_re, g_im = work[G_RE + m], work[G_IM + m]
        through_variance = 2.0 * old[VAR + m] * d_variance
        work[D_RE + m] += d_re * old[RE + m] + d_im * old[IM + m] + g_re * through_variance
        work[D_IM + m] += d_im * old[RE + m] - d_re * old[IM + m] + g_im * through_variance
        work[D_Q + m] += d_variance
        work[R_RE + m] = g_re * d_re + g_im * d_im
        work[R_IM + m] = g_re * d_im - g_im * d_re
        work[R_VAR + m] = (g_re * g_re + g_im * g_im) * free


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

    This inverts the filter: with ``sd = sqrt(variance + tau2)``, the data is ``a + sd z`` and the
    filtered mean is ``a + z variance / sd``.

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
def covariance_product(coefs: Array, dynamics: Array, rows: Indices, tau2: float) -> Array:
    """Multiply by the data's covariance, in place, by a recursion each way in time.

    With ``y`` the coefficients, and ``g[t]`` and ``q[t]`` the step into time ``t``,

        b[t]   = y[t] + conj(g[t + 1]) b[t + 1]    backward
        x[t]   = g[t] x[t - 1] + q[t] b[t]         forward
        out[t] = x[t] + tau2 y[t]
    """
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
            store(work, coefs, t, n_modes, lo, n)
    return coefs
