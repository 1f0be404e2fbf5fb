"""The steady-state Kalman filter: the steps of `kalman` once its variances have stopped changing.

With ``variance`` the predicted one, ``inverse = 1 / (variance + tau2)``, ``gain = variance
inverse`` and ``rest = 1 - gain`` are then constants. For ``w = y - level``, a step is

    v = w - g x       the one-step error
    x = w - rest v    the filtered mean

and a run of ``n`` steps adds ``inverse sum |v|^2 - n c log(inverse)`` to minus twice the
log-likelihood, where ``c`` counts the mode's coefficients.

These few multiplications take less time than moving the state to memory and back, so each pass over
a block covers `GROUP` times.
"""

# isort: off
from .blocks import BLOCK, CONSTANT, G_IM, G_RE, IM, PAIR, PITCH, RE, SETTLED, STATE, VAR, WORK
from .blocks import D_IM, D_Q, D_RE, D_TAU2, R_IM, R_RE, R_VAR, SQUARES
from .blocks import fetch, parts, predict, scatter
from .jit import Array, inlined, inner_kernel, log

GROUP = 4
AHEAD = 32  # numbers to fetch of the next frames; the processor continues by itself
ERRORS = 2 * PITCH  # the length of one time's one-step errors
GAIN, REST, INVERSE, FILTERED, M_RE, M_IM = range(SETTLED, SETTLED + 6 * PITCH, PITCH)
SUM, SUM_OUT, SUM_VAR, H_RE, H_IM = range(SETTLED + 6 * PITCH, WORK, PITCH)
_NOTHING, _STATES, _ERRORS = range(3)


@inlined
def has_settled(old: Array, new: Array, n: int) -> bool:
    """Say whether every variance has stopped changing, to rounding."""
    moving = 0
    for m in range(n):
        moving += abs(new[VAR + m] - old[VAR + m]) > 1e-15 * new[VAR + m]
    return moving == 0


@inlined
def _fix_gains(work: Array, state: Array, n: int, tau2: float) -> None:
    for m in range(n):
        variance = predict(work, state, m)[2]
        inverse = 1.0 / (variance + tau2)
        work[GAIN + m], work[REST + m] = variance * inverse, tau2 * inverse
        work[INVERSE + m], work[FILTERED + m] = inverse, state[VAR + m]
        work[M_RE + m], work[M_IM + m] = state[RE + m], state[IM + m]
    work[SUM:WORK] = 0.0


@inlined
def _group(work: Array, frames: tuple, levels: tuple, kept: Array, keep: int) -> None:
    """Filter `GROUP` times. ``keep`` is a constant at each call, so its tests compile away."""
    for m in range(min(len(frames[0][0]), BLOCK)):  # bounded, so no index can be negative
        g_re, g_im, rest = work[G_RE + m], work[G_IM + m], work[REST + m]
        constant, pair, filtered = work[CONSTANT + m], work[PAIR + m], work[FILTERED + m]
        x_re, x_im, squares = work[M_RE + m], work[M_IM + m], work[SUM + m]
        for k in range(GROUP):
            y_re, y_im = frames[k]
            w_re, w_im = y_re[m] - constant * levels[k], pair * y_im[m]
            v_re, v_im = w_re - g_re * x_re + g_im * x_im, w_im - g_im * x_re - g_re * x_im
            x_re, x_im = w_re - rest * v_re, w_im - rest * v_im
            squares = squares + v_re * v_re + v_im * v_im
            if keep == _STATES:
                kept[k * STATE + RE + m], kept[k * STATE + IM + m] = x_re, x_im
                kept[k * STATE + VAR + m] = filtered
            elif keep == _ERRORS:
                kept[k * ERRORS + RE + m], kept[k * ERRORS + IM + m] = v_re, v_im
        work[M_RE + m], work[M_IM + m], work[SUM + m] = x_re, x_im, squares


@inner_kernel
def run(
    coefs: Array,
    level: Array,
    tau2: float,
    block: tuple[int, int, int],
    start: int,
    stop: int,
    work: Array,
    state: Array,
    states: Array,
    errors: Array,
) -> None:
    """Filter a whole number of groups from ``state``, and add their terms to the working set.

    ``block`` is the number of modes, and the first mode and length of the block. Each time's errors
    or else its state go to the flat vector ``errors`` or ``states``, unless that is empty.
    """
    (n_modes, lo, n), last = block, len(level) - 1
    _fix_gains(work, state, n, tau2)
    for t in range(start, stop, GROUP):
        frames = (
            parts(coefs, t, n_modes, lo, n),
            parts(coefs, t + 1, n_modes, lo, n),
            parts(coefs, t + 2, n_modes, lo, n),
            parts(coefs, t + 3, n_modes, lo, n),
        )
        at = min(t, last), min(t + 1, last), min(t + 2, last), min(t + 3, last)
        levels = level[at[0]], level[at[1]], level[at[2]], level[at[3]]
        for k in range(GROUP):
            fetch(coefs, t + GROUP + k, n_modes, lo, min(n, AHEAD))
        if len(errors):
            _group(work, frames, levels, errors[t * ERRORS :], _ERRORS)
        elif len(states):
            _group(work, frames, levels, states[(t + 1) * STATE :], _STATES)
        else:
            _group(work, frames, levels, states, _NOTHING)
    for m in range(n):
        log_det = (start - stop) * (1.0 + work[PAIR + m]) * log(work[INVERSE + m])
        work[SQUARES + m] += work[SUM + m] * work[INVERSE + m] + log_det


@inlined
def last_state(work: Array, state: Array, n: int) -> None:
    """Write out the state that `run` ended with."""
    for m in range(n):
        state[RE + m], state[IM + m] = work[M_RE + m], work[M_IM + m]
        state[VAR + m] = work[FILTERED + m]


@inlined
def _reverse_group(work: Array, errors: Array, n: int) -> None:
    """Go back through `GROUP` times, and replace their errors by the gradient in the data.

    This is `kalman._reverse_step` with constant gains. The gradient in ``g`` needs the filtered
    means, which are sums of past errors. So it is gathered from the errors, with weights ``h`` that
    are sums of later gradients. From the last time to the first,

        d   = rest r + inverse v    the gradient in the predicted mean
        out = r - d                 in the data
        s   = s + h conj(v)
        h   = d + conj(g) h
        r   = conj(g) d

    Then ``sum d[t] conj(x[t - 1]) = gain s + h conj(x)``, with ``x`` the mean before the run.
    """
    for m in range(min(n, BLOCK)):
        g_re, g_im = work[G_RE + m], work[G_IM + m]
        rest, inverse = work[REST + m], work[INVERSE + m]
        r_re, r_im, h_re, h_im = work[R_RE + m], work[R_IM + m], work[H_RE + m], work[H_IM + m]
        s_re, s_im, inner, outer = work[M_RE + m], work[M_IM + m], work[SUM + m], work[SUM_OUT + m]
        for k in range(GROUP):
            at = (GROUP - 1 - k) * ERRORS + m
            v_re, v_im = errors[RE + at], errors[IM + at]
            d_re, d_im = rest * r_re + inverse * v_re, rest * r_im + inverse * v_im
            out_re, out_im = r_re - d_re, r_im - d_im
            errors[RE + at], errors[IM + at] = out_re, out_im
            inner = inner + d_re * d_re + d_im * d_im
            outer = outer + out_re * out_re + out_im * out_im
            s_re, s_im = s_re + h_re * v_re + h_im * v_im, s_im + h_im * v_re - h_re * v_im
            h_re, h_im = d_re + g_re * h_re + g_im * h_im, d_im + g_re * h_im - g_im * h_re
            r_re, r_im = g_re * d_re + g_im * d_im, g_re * d_im - g_im * d_re
        work[R_RE + m], work[R_IM + m], work[H_RE + m], work[H_IM + m] = r_re, r_im, h_re, h_im
        work[M_RE + m], work[M_IM + m], work[SUM + m], work[SUM_OUT + m] = s_re, s_im, inner, outer
        squared, free, total = g_re * g_re + g_im * g_im, work[R_VAR + m], work[SUM_VAR + m]
        increment, ratio = -0.5 * (1.0 + work[PAIR + m]) * inverse * squared, rest * rest * squared
        for _ in range(GROUP):
            total, free = total + free, increment + ratio * free
        work[R_VAR + m], work[SUM_VAR + m] = free, total


@inner_kernel
def reverse_run(
    tau2: float,
    block: tuple[int, int, int],
    start: int,
    stop: int,
    work: Array,
    state: Array,
    errors: Array,
    d_level: Array,
    d_coefs: Array,
) -> None:
    """Carry the gradient back through a `run` that began from ``state``."""
    n_modes, lo, n = block
    _fix_gains(work, state, n, tau2)
    work[M_RE:SUM] = 0.0
    for first in range(stop - GROUP, start - 1, -GROUP):
        _reverse_group(work, errors[first * ERRORS :], n)
        for t in range(first, first + GROUP):
            if lo == 0:
                d_level[min(t, len(d_level) - 1)] -= errors[t * ERRORS + RE]
            if len(d_coefs):
                scatter(errors[t * ERRORS :], d_coefs, t, n_modes, lo, n)
    for m in range(n):
        g_re, g_im, gain, rest = work[G_RE + m], work[G_IM + m], work[GAIN + m], work[REST + m]
        d_log_det = -0.5 * (1.0 + work[PAIR + m]) * work[INVERSE + m] * (stop - start)
        d_variance = 0.5 * work[SUM + m] + d_log_det + rest * rest * work[SUM_VAR + m]
        work[D_Q + m] += d_variance
        work[D_TAU2 + m] += 0.5 * work[SUM_OUT + m] + d_log_det + gain * gain * work[SUM_VAR + m]
        h_re, h_im, x_re, x_im = work[H_RE + m], work[H_IM + m], state[RE + m], state[IM + m]
        through = 2.0 * work[FILTERED + m] * d_variance
        work[D_RE + m] += gain * work[M_RE + m] + h_re * x_re + h_im * x_im + g_re * through
        work[D_IM + m] += gain * work[M_IM + m] + h_im * x_re - h_re * x_im + g_im * through
