"""The low-rank Kalman filter: at stations, where the modes no longer separate.

The state ``x`` is the ``K`` coefficients of a reduced basis, with the same ``dynamics`` as on a
grid. The propagator ``G`` turns each mode by its ``g``, and ``Q`` has each ``q`` on its diagonal:

    x[t]      = G x[t - 1] + N(0, Q)
    values[t] = functions x[t] + N(0, tau2 I)

The stations that report at one time form a *pattern*. A QR factorisation per pattern,
``functions[reporting] = collapse' design``, collapses their values to at most ``K`` numbers,

    collapse values[t] = design x[t] + N(0, tau2 I),

plus pure noise, which drops missing values exactly. While the pattern and the step hold, the
covariance recursions settle, and are then skipped.
"""

from typing import NamedTuple

import numpy as np

from . import limits, memory
from .jit import LOG_2PI, Array, Indices, Mask, kernel, summing_kernel

Factors = tuple[Indices, Array, Array, Array, Array]  # the results of `factorise`


class Network(NamedTuple):
    """Who reports when. With ``n`` stations, ``P`` patterns and ``r = min(n, K)``."""

    pattern: Indices  # (T,)
    reporting: Array  # (P, n) one where a station reports, or else zero
    collapse: Array  # (P, r, n) orthonormal or zero rows that span the basis at those stations
    design: Array  # (P, r, K) the basis at the stations, collapsed


def make_network(functions: Array, seen: Mask) -> Network:
    """Describe stations, given the basis at them, shape (n, K), and when they report, (T, n)."""
    n_stations, size = functions.shape
    masks, pattern = np.unique(seen, axis=0, return_inverse=True)
    rank = min(n_stations, size)
    collapse = np.zeros((len(masks), rank, n_stations))
    design = np.zeros((len(masks), rank, size))
    for p, mask in enumerate(masks):
        q, r = np.linalg.qr(functions[mask])
        collapse[p][: len(r), mask] = q.T
        design[p, : len(r)] = r
    return Network(pattern.ravel().astype(np.int64), masks.astype(float), collapse, design)


def check_memory(seen: Mask, size: int) -> None:
    """Refuse a basis whose matrices, for two chains at once, cannot fit; name one that would."""
    n_times, n_stations = seen.shape
    n_patterns = len(np.unique(seen, axis=0))
    sizes = np.arange(1.0, size + 1)
    ranks = np.minimum(n_stations, sizes)
    needed = 8 * (n_patterns * ranks * (n_stations + sizes) + 2 * n_times * (sizes + ranks) ** 2)
    fitting = min(int((needed < 0.8 * memory.available_bytes()).sum()), limits.MOST_MODES)
    what = f"The low-rank filter with {size} basis functions"
    memory.require(needed[-1], what, f"n_modes={fitting} would fit.")
    advice = f"Its time grows with their cube. n_modes={min(fitting, 1000)} would fit."
    limits.check(size, limits.MOST_MODES, what + " is asked for", advice)


@kernel
def turn(step: Array, sign: float, x: Array) -> Array:
    """Multiply a vector by the propagator (``sign`` 1) or by its transpose (-1)."""
    n_modes, shift = step.shape[1], len(x) - step.shape[1]
    out = np.empty(len(x))
    for m in range(n_modes - shift):
        out[m] = step[0, m] * x[m]
    for m in range(n_modes - shift, n_modes):
        g_re, g_im = step[0, m], sign * step[1, m]
        out[m] = g_re * x[m] - g_im * x[shift + m]
        out[shift + m] = g_re * x[shift + m] + g_im * x[m]
    return out


@kernel
def _turn_rows(step: Array, sign: float, x: Array) -> Array:
    """Apply `turn` to each column of a matrix."""
    n_modes, shift = step.shape[1], len(x) - step.shape[1]
    out = np.empty(x.shape)
    for m in range(n_modes - shift):
        out[m] = step[0, m] * x[m]
    for m in range(n_modes - shift, n_modes):
        g_re, g_im = step[0, m], sign * step[1, m]
        x_re, x_im, out_re, out_im = x[m], x[shift + m], out[m], out[shift + m]
        for k in range(len(x_re)):
            out_re[k] = g_re * x_re[k] - g_im * x_im[k]
            out_im[k] = g_re * x_im[k] + g_im * x_re[k]
    return out


@kernel
def _sandwich(step: Array, sign: float, symmetric: Array) -> Array:
    """Return ``G S G'`` (``sign`` 1) or ``G' S G`` (-1), for a symmetric ``S``."""
    return _turn_rows(step, sign, np.ascontiguousarray(_turn_rows(step, sign, symmetric).T))


@summing_kernel
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@kernel
def _inverse_factor(matrix: Array, inverse: Array) -> float:
    """Write the inverse Cholesky factor and return the log-determinant; NaN instead of raising."""
    log_det = 0.0
    inverse[:] = 0.0
    for i in range(len(matrix)):
        row, out = matrix[i], inverse[i]
        for j in range(i):
            row[j] = (row[j] - _dot(row[:j], matrix[j, :j])) * inverse[j, j]
        pivot = row[i] - _dot(row[:i], row[:i])
        log_det += np.log(pivot)
        out[i] = 1.0 / np.sqrt(pivot)
        for j in range(i):
            weight, earlier = -row[j] * out[i], inverse[j]
            for k in range(j + 1):
                out[k] += weight * earlier[k]
    return log_det


@kernel
def _unchanged(old: Array, new: Array) -> bool:
    for i in range(len(new)):
        for j in range(i, -1, -1):
            if not (new[i, j] - old[i, j]) ** 2 <= 1e-26 * new[i, i] * new[j, j]:
                return False
    return True


@kernel
def factorise(dynamics: Array, rows: Indices, tau2: float, network: Network) -> Factors:
    """Run the covariance recursion, which does not involve the data.

    With ``before`` the filtered covariance of the time before, which starts at zero,

        predicted = G before G' + Q
        total     = design predicted design' + tau2 I = L L'
        inverses  = L^-1                                        (r, r)
        log_dets  = log |total|
        gains     = L^-1 design predicted                       (r, K)
        filtered  = predicted - gains' gains                    (K, K)

    Returns which of the distinct steps each time takes, shape (T,), and then the last four for each
    distinct step.
    """
    n_times, (_, rank, size) = len(rows), network.design.shape
    shift = size - dynamics.shape[2]
    which, log_dets = np.empty(n_times, np.int64), np.empty(n_times)
    inverses, gains = np.empty((n_times, rank, rank)), np.empty((n_times, rank, size))
    filtered = np.empty((n_times, size, size))
    before, s, settled = np.zeros((size, size)), -1, False
    for t in range(n_times):
        same = t > 0 and rows[t] == rows[t - 1] and network.pattern[t] == network.pattern[t - 1]
        if not (same and settled):
            s += 1
            step, design = dynamics[rows[t]], network.design[network.pattern[t]]
            predicted = _sandwich(step, 1.0, before)
            for k in range(size):
                predicted[k, k] += step[2, k if k < size - shift else k - shift]
            cross = design @ predicted
            total = cross @ design.T
            for k in range(rank):
                total[k, k] += tau2
            log_dets[s] = _inverse_factor(total, inverses[s])
            np.dot(inverses[s], cross, gains[s])
            np.subtract(predicted, gains[s].T @ gains[s], filtered[s])
            settled, before = _unchanged(before, filtered[s]), filtered[s]
        which[t] = s
    return which, inverses, log_dets, gains, filtered


@kernel
def solve(
    values: Array, dynamics: Array, rows: Indices, tau2: float, network: Network, factors: Factors
) -> tuple[Array, Array, Array, Array, float]:
    """Run the mean recursions for ``values`` (T, n), which must be finite even where missing.

    Forward in time, for ``count`` reporting stations,

        collapsed = collapse values
        noise     = reporting values - collapse' collapsed
        errors    = inverses (collapsed - design G mean)
        mean      = G mean + gains' errors
        square    = |errors|^2 + |noise|^2 / tau2
        terms     = -(square + log_dets + (count - rank) log(tau2) + count log(2 pi)) / 2

    and then backward, from ``back = 0``,

        weights = inverses' (errors - gains back)
        product = noise / tau2 + collapse' weights
        scores  = back + design' weights
        back    = G' scores

    Returns the log-likelihood of each time given the earlier ones, the precision times the
    values, the filtered means, the gradient in the predicted means, and the sum of squares.
    """
    which, inverses, log_dets, gains, _ = factors
    n_times, (_, rank, size) = len(rows), network.design.shape
    terms, product = np.empty(n_times), np.empty(values.shape)
    means, scores = np.empty((n_times, size)), np.empty((n_times, size))
    errors, mean, squares = np.empty((n_times, rank)), np.zeros(size), 0.0
    for t in range(n_times):
        p, s = network.pattern[t], which[t]
        collapsed = network.collapse[p] @ values[t]
        noise = network.reporting[p] * values[t] - collapsed @ network.collapse[p]
        mean = turn(dynamics[rows[t]], 1.0, mean)
        errors[t] = inverses[s] @ (collapsed - network.design[p] @ mean)
        mean += errors[t] @ gains[s]
        means[t], product[t] = mean, noise / tau2
        count, square = network.reporting[p].sum(), _dot(errors[t], errors[t])
        square += _dot(noise, noise) / tau2
        squares += square
        terms[t] = -0.5 * (square + log_dets[s] + (count - rank) * np.log(tau2) + count * LOG_2PI)
    back = np.zeros(size)
    for t in range(n_times - 1, -1, -1):
        p, s = network.pattern[t], which[t]
        weights = (errors[t] - gains[s] @ back) @ inverses[s]
        product[t] += weights @ network.collapse[p]
        scores[t] = back + weights @ network.design[p]
        back = turn(dynamics[rows[t]], -1.0, scores[t])
    return terms, product, means, scores, squares


@kernel
def _curvature_terms(step: Array, information: Array, before: Array) -> Array:
    """Return the part of the gradient in one step that does not involve the data.

    It is ``information G before`` for ``G`` and ``information / 2`` for ``Q``, gathered by mode,
    shape (3, M). The caller subtracts it.
    """
    n_modes, shift = step.shape[1], len(before) - step.shape[1]
    moved = np.ascontiguousarray(_turn_rows(step, 1.0, before).T)
    terms = np.zeros(step.shape)
    for m in range(n_modes):
        terms[0, m], terms[2, m] = _dot(information[m], moved[m]), 0.5 * information[m, m]
        if m >= n_modes - shift:
            k = shift + m
            terms[0, m] += _dot(information[k], moved[k])
            terms[1, m] = _dot(information[k], moved[m]) - _dot(information[m], moved[k])
            terms[2, m] += 0.5 * information[k, k]
    return terms


@kernel
def loglik_gradient(
    values: Array, dynamics: Array, rows: Indices, tau2: float, network: Network
) -> tuple[float, Array, Array, float]:
    """Return the log-likelihood and its gradients in the values, the dynamics and ``tau2``.

    ``score`` is the gradient in a predicted mean, and ``information`` is minus the Hessian there.
    With ``D = inverses design``, and ``later = G' information G`` of the next time,

        information = D' D + (I - gains' D)' later (I - gains' D)
        smoothed    = means[t - 1] + before G' score
        d_G         = score smoothed' - information G before
        d_Q         = (score score' - information) / 2

    Scaling all variances gives ``tau2 d_tau2 + sum q d_q = (squares - count) / 2``.
    """
    factors = factorise(dynamics, rows, tau2, network)
    which, inverses, _, gains, filtered = factors
    terms, product, means, scores, squares = solve(values, dynamics, rows, tau2, network, factors)
    n_times, (_, rank, size), n_modes = len(rows), network.design.shape, dynamics.shape[2]
    shift = size - n_modes
    d_dynamics, curvature = np.zeros(dynamics.shape), np.zeros((3, n_modes))
    information, nothing = np.zeros((size, size)), np.zeros((size, size))
    settled, count = False, 0.0
    for t in range(n_times - 1, -1, -1):
        s, step, d_step = which[t], dynamics[rows[t]], d_dynamics[rows[t]]
        before = filtered[which[t - 1]] if t > 0 else nothing
        same = 0 < t < n_times - 1 and which[t - 1] == which[t + 1]
        if not (same and settled):
            later = _sandwich(dynamics[rows[min(t + 1, n_times - 1)]], -1.0, information)
            design = inverses[s] @ network.design[network.pattern[t]]
            cross = gains[s] @ later
            inner = cross @ gains[s].T
            for k in range(rank):
                inner[k, k] += 1.0
            half = design.T @ (0.5 * (inner @ design) - cross)
            new = later + half + half.T
            settled, information = same and _unchanged(information, new), new
            curvature = _curvature_terms(step, information, before)
        d_step -= curvature
        score = scores[t]
        smoothed = means[t - 1] + before @ turn(step, -1.0, score) if t > 0 else np.zeros(size)
        for m in range(n_modes):
            d_step[0, m] += score[m] * smoothed[m]
            d_step[2, m] += 0.5 * score[m] ** 2
            if m >= n_modes - shift:
                k = shift + m
                d_step[0, m] += score[k] * smoothed[k]
                d_step[1, m] += score[k] * smoothed[m] - score[m] * smoothed[k]
                d_step[2, m] += 0.5 * score[k] ** 2
        count += network.reporting[network.pattern[t]].sum()
    # Scaling every variance at once has a known derivative, and tau2 takes what the rest leave.
    d_tau2 = (0.5 * (squares - count) - (d_dynamics[:, 2] * dynamics[:, 2]).sum()) / tau2
    return terms.sum(), -product, d_dynamics, d_tau2
