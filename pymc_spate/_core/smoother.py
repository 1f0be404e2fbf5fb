"""Forward filtering, backward sampling (FFBS): smoothing, draws, and a change of variables.

The method is that of Carter and Kohn (1994) and Frühwirth-Schnatter (1994). Let ``m`` and ``P`` be
a mode's filtered mean and variance at time ``t``, and ``g`` and ``q`` the step out of that time.
From the last time to the first, standard normals ``z`` give the field ``x``:

    h    = P / (|g|^2 P + q)
    sd   = sqrt(h q)
    x[t] = m + conj(g) h (x[t + 1] - g m) + sd z[t]

The last time fits the same formula with ``g = 0`` and ``q = 1``. The map from ``z`` to ``x`` is
triangular, so its log-determinant is the sum of ``log(sd)`` over all coefficients and times.
Shapes are as in `kalman`.
"""

import numpy as np

# isort: off
from .blocks import BLOCK, EXPONENT, G_IM, G_RE, IM, MANTISSA, OUT_IM, OUT_RE, PAIR, Q, RE, VAR
from .blocks import D_IM, D_Q, D_RE, R_IM, R_RE, R_VAR
from .blocks import add_step_gradient, fetch, load_step, parts, predict, store, workspace
from .jit import LOG_2, Array, Indices, Mask, inlined, inner_kernel, kernel, log, split
from .kalman import filter_block


@inlined
def _load_next(work: Array, dynamics: Array, rows: Indices, t: int, lo: int, n: int) -> None:
    """Load the step that leads out of time ``t``."""
    if t == len(rows) - 1:
        work[G_RE : G_IM + BLOCK] = 0.0
        work[Q : Q + BLOCK] = 1.0
    else:
        load_step(work, dynamics[rows[t + 1]], lo, n)


@inlined
def _is_new(rows: Indices, t: int, before: int) -> bool:
    """Say whether the step out of time ``t`` differs from the step out of time ``before``."""
    return before < 0 or max(t, before) >= len(rows) - 1 or rows[t + 1] != rows[before + 1]


@inner_kernel
def _draw_back(work: Array, state: Array, z_re: Array, z_im: Array) -> None:
    """Replace the next time's field, in the output, by that at a filtered state.

    If this is inlined, LLVM tests the arrays for overlap once for all times. That test fails in a
    loop that runs backward, and the scalar code runs in place of the vectorised one.
    """
    for m in range(len(z_re)):
        a_re, a_im, variance = predict(work, state, m)
        h = state[VAR + m] / variance if variance != 0 else 0.0
        sd = np.sqrt(h * work[Q + m])
        e_re, e_im = h * (work[OUT_RE + m] - a_re), h * (work[OUT_IM + m] - a_im)
        g_re, g_im = work[G_RE + m], work[G_IM + m]
        work[OUT_RE + m] = state[RE + m] + g_re * e_re + g_im * e_im + sd * z_re[m]
        noise = sd * work[PAIR + m] * z_im[m]
        work[OUT_IM + m] = state[IM + m] + g_re * e_im - g_im * e_re + noise
        work[MANTISSA + m], exponent = split(work[MANTISSA + m] * sd)
        work[EXPONENT + m] += exponent


@kernel
def ffbs(
    coefs: Array, z: Array, dynamics: Array, rows: Indices, tau2: float, seen: Mask
) -> tuple[Array, float]:
    """Return the field's coefficients given the data, and the log-determinant of their map from z.

    Standard normal ``z`` (T, K) gives a draw, and zeros give the smoothed mean. With no data,
    it is a draw from the prior.
    """
    n_times, n_modes = len(rows), dynamics.shape[2]
    work, states = workspace(n_times + 1)
    field, log_det = np.empty((n_times, z.shape[1])), 0.0
    for lo in range(0, n_modes, BLOCK):
        n = min(BLOCK, n_modes - lo)
        filter_block(coefs, np.zeros(1), dynamics, rows, tau2, seen, lo, work, states)
        work[MANTISSA : MANTISSA + n], work[EXPONENT : EXPONENT + n] = 1.0, 0.0
        for t in range(n_times - 1, -1, -1):
            if _is_new(rows, t, t + 1):
                _load_next(work, dynamics, rows, t, lo, n)
            z_re, z_im = parts(z, t, n_modes, lo, n)
            fetch(z, max(t - 1, 0), n_modes, lo, n)
            fetch(field, t, n_modes, lo, n)
            _draw_back(work, states[t + 1], z_re, z_im)
            store(work, field, t, n_modes, lo, n)
        for m in range(n):
            log_sd = log(work[MANTISSA + m]) + LOG_2 * work[EXPONENT + m]
            log_det += (1.0 + work[PAIR + m]) * log_sd
    return field, log_det


@kernel
def colour(z: Array, dynamics: Array, rows: Indices, s2: float) -> tuple[Array, float]:
    """Return `ffbs` for pseudo-observations of zero with variance ``s2``: partial non-centring.

    The result is ``T z`` and ``log |T|``, where ``T T' = (Q + I / s2)^-1`` for the field's prior
    precision ``Q``.
    """
    return ffbs(np.zeros((1, z.shape[1])), z, dynamics, rows, s2, np.ones(len(rows), np.bool_))


@kernel
def _filter_zeros(
    size: int, dynamics: Array, rows: Indices, s2: float, lo: int, work: Array, states: Array
) -> None:
    seen = np.ones(len(rows), np.bool_)
    filter_block(np.zeros((1, size)), np.zeros(1), dynamics, rows, s2, seen, lo, work, states)


@kernel
def whiten(field: Array, dynamics: Array, rows: Indices, s2: float) -> Array:
    """Undo `colour`: return ``z[t] = (x[t] - conj(g) h x[t + 1]) / sd`` for a field ``x``."""
    n_times, n_modes = len(rows), dynamics.shape[2]
    (work, states), z = workspace(n_times + 1), np.empty(field.shape)
    for lo in range(0, n_modes, BLOCK):
        n = min(BLOCK, n_modes - lo)
        _filter_zeros(field.shape[1], dynamics, rows, s2, lo, work, states)
        for t in range(n_times):
            _load_next(work, dynamics, rows, t, lo, n)
            x_re, x_im = parts(field, t, n_modes, lo, n)
            next_re, next_im = parts(field, t + 1, n_modes, lo, n)
            for m in range(n):
                h = states[t + 1, VAR + m] / predict(work, states[t + 1], m)[2]
                sd = np.sqrt(h * work[Q + m])
                j_re, j_im = h * work[G_RE + m], -h * work[G_IM + m]
                work[OUT_RE + m] = (x_re[m] - j_re * next_re[m] + j_im * next_im[m]) / sd
                work[OUT_IM + m] = (x_im[m] - j_re * next_im[m] - j_im * next_re[m]) / sd
            store(work, z, t, n_modes, lo, n)
    return z


@kernel
def colour_vjp(
    z: Array,
    field: Array,
    dynamics: Array,
    rows: Indices,
    s2: float,
    d_field: Array,
    d_log_det: float,
) -> tuple[Array, Array, float]:
    """Pull gradients in the results of `colour` back to ``z``, the dynamics and ``s2``."""
    n_times, n_modes = len(rows), dynamics.shape[2]
    work, states = workspace(n_times + 1)
    d_z, d_dynamics, d_s2 = np.empty(z.shape), np.zeros(dynamics.shape), np.zeros(BLOCK)
    for lo in range(0, n_modes, BLOCK):
        n = min(BLOCK, n_modes - lo)
        _filter_zeros(z.shape[1], dynamics, rows, s2, lo, work, states)
        # The field is built backward, so its gradient runs forward. The filtered means are zero,
        # and their place takes the gradient in the filtered variance.
        for t in range(n_times):
            if _is_new(rows, t, t - 1):
                if t > 0:
                    add_step_gradient(work, d_dynamics[rows[t]], lo, n)
                _load_next(work, dynamics, rows, t, lo, n)
            state = states[t + 1]
            z_re, z_im = parts(z, t, n_modes, lo, n)
            x_re, x_im = parts(field, t + 1, n_modes, lo, n)
            b_re, b_im = parts(d_field, t, n_modes, lo, n)
            fetch(z, t + 1, n_modes, lo, n)
            fetch(field, t + 2, n_modes, lo, n)
            fetch(d_field, t + 1, n_modes, lo, n)
            fetch(d_z, t, n_modes, lo, n)
            for m in range(n):
                pair, q, filtered = work[PAIR + m], work[Q + m], state[VAR + m]
                g_re, g_im = work[G_RE + m], work[G_IM + m]
                inverse = 1.0 / ((g_re * g_re + g_im * g_im) * filtered + q)
                h = filtered * inverse
                sd = np.sqrt(h * q)
                r_re, r_im = b_re[m] + work[R_RE + m], pair * b_im[m] + work[R_IM + m]
                work[OUT_RE + m], work[OUT_IM + m] = sd * r_re, sd * r_im
                work[R_RE + m] = h * (g_re * r_re - g_im * r_im)
                work[R_IM + m] = h * (g_re * r_im + g_im * r_re)
                c_re = r_re * x_re[m] + r_im * x_im[m]
                c_im = pair * (r_re * x_im[m] - r_im * x_re[m])
                d_log_var = 0.5 * (sd * (r_re * z_re[m] + r_im * z_im[m]) + (1 + pair) * d_log_det)
                d_log_h = h * (g_re * c_re + g_im * c_im) + d_log_var
                work[D_RE + m] += h * (c_re - 2.0 * d_log_h * g_re)
                work[D_IM + m] += h * (c_im - 2.0 * d_log_h * g_im)
                work[D_Q + m] += d_log_var / q - d_log_h * inverse
                state[RE + m] = d_log_h * q * inverse / filtered
            store(work, d_z, t, n_modes, lo, n)
        work[D_RE : D_Q + BLOCK] = 0.0
        for t in range(n_times - 1, -1, -1):
            if t == n_times - 1 or rows[t] != rows[t + 1]:
                load_step(work, dynamics[rows[t]], lo, n)
            old, state = states[t], states[t + 1]
            for m in range(n):
                g_re, g_im = work[G_RE + m], work[G_IM + m]
                d_filtered = state[RE + m] + work[R_VAR + m]
                gain = state[VAR + m] / s2
                d_variance = d_filtered * (1.0 - gain) ** 2
                d_s2[m] += d_filtered * gain * gain
                work[D_RE + m] += 2.0 * g_re * old[VAR + m] * d_variance
                work[D_IM + m] += 2.0 * g_im * old[VAR + m] * d_variance
                work[D_Q + m] += d_variance
                work[R_VAR + m] = (g_re * g_re + g_im * g_im) * d_variance
            if t == 0 or rows[t] != rows[t - 1]:
                add_step_gradient(work, d_dynamics[rows[t]], lo, n)
    return d_z, d_dynamics, d_s2.sum()
