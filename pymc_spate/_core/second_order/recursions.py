"""The second-order filter, its adjoint and its gradient, on eight modes at a time.

The kernels take what those of `gaps.recursions` do, in either precision, and ``steps`` has six
parts. A filtered state is two complex means, and the three entries of their covariance.

The means are ``field`` and ``due``, which is the ``u`` of `dynamics`. With ``B`` and ``Q`` as
there, the prediction is

    (field, due) = g B (field, due)
    P            = |g|^2 B P B' + Q

Only the field is observed, so the update with a ``value`` is

    error = value - field
    total = p11 + tau2
    rest  = tau2 / total
    gain  = p12 / total
    field = value - rest error
    due   = due + gain error
    P     = (rest p11, rest p12, p22 - gain p12)
"""

from ..gaps.fourier import BUNDLE, HALF, load
from ..jit import Array, Indices, Mask, inlined, inner_kernel
from ..lanes import Vector, conjugate, loader, root, store, times_i
from .dynamics import PARTS

BLOCK = 16
STATE = 5 * BUNDLE
_ROW = BLOCK * STATE
_load_real = loader(HALF)


def room_for(n_times: int) -> int:
    """Return the length of the scratch vector that the kernels need."""
    return (n_times + 2) * _ROW


@inlined
def copy(source: Array, start: int, target: Array, to: int) -> None:
    """Copy eight numbers."""
    store(target, to, _load_real(source, start))


@inlined
def _clear(room: Array) -> None:
    for i in range(_ROW):
        room[i] = 0.0


@inlined
def _part(step: Array, m: int, part: int) -> Vector:
    return _load_real(step, (PARTS * m + part) * HALF)


@inlined
def _means(room: Array, at: int) -> tuple[Vector, Vector]:
    return load(room, at), load(room, at + BUNDLE)


@inlined
def _matrix(room: Array, at: int) -> tuple[Vector, Vector, Vector]:
    at += 2 * BUNDLE
    return _load_real(room, at), _load_real(room, at + HALF), _load_real(room, at + 2 * HALF)


@inlined
def _keep_means(room: Array, at: int, field: Vector, due: Vector) -> None:
    store(room, at, field)
    store(room, at + BUNDLE, due)


@inlined
def _keep_matrix(room: Array, at: int, p11: Vector, p12: Vector, p22: Vector) -> None:
    store(room, at + 2 * BUNDLE, p11)
    store(room, at + 2 * BUNDLE + HALF, p12)
    store(room, at + 3 * BUNDLE, p22)


@inlined
def _forward(step: Array, m: int, means: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
    """Multiply by the transition."""
    g_re, g_im, passed = _part(step, m, 0), _part(step, m, 1), _part(step, m, 5) * means[1]
    field, due = means[0] + passed, means[1] - passed
    return field * g_re + times_i(field) * g_im, due * g_re + times_i(due) * g_im


@inlined
def _backward(step: Array, m: int, field: Vector, due: Vector) -> tuple[Vector, Vector]:
    """Multiply by the transition's adjoint."""
    g_re, g_im = _part(step, m, 0), _part(step, m, 1)
    due = due + _part(step, m, 5) * (field - due)
    return field * g_re - times_i(field) * g_im, due * g_re - times_i(due) * g_im


@inlined
def _passed(b: Vector, matrix: tuple[Vector, Vector, Vector]) -> tuple[Vector, Vector, Vector]:
    """Return ``B P B'``: a covariance after the share ``b`` is passed on."""
    (p11, p12, p22), c = matrix, 1.0 - b
    cross = p12 + b * p22
    return p11 + b * (p12 + cross), c * cross, c * c * p22


@inlined
def _predicted(
    step: Array, m: int, matrix: tuple[Vector, Vector, Vector]
) -> tuple[Vector, Vector, Vector]:
    g_re, g_im = _part(step, m, 0), _part(step, m, 1)
    kept, (p11, p12, p22) = g_re * g_re + g_im * g_im, _passed(_part(step, m, 5), matrix)
    q11, q12, q22 = _part(step, m, 2), _part(step, m, 3), _part(step, m, 4)
    return kept * p11 + q11, kept * p12 + q12, kept * p22 + q22


@inlined
def _gains(
    step: Array, m: int, room: Array, old: int, new: int, tau2: float, on: float
) -> tuple[Vector, Vector, Vector, Vector]:
    """Filter the covariance. Return ``total``, its inverse, ``rest`` and ``gain``."""
    p11, p12, p22 = _predicted(step, m, _matrix(room, old))
    total = p11 + tau2 + 1e-36  # a mode that is left out may have no variance
    inverse = on / total
    rest, gain = (tau2 + 1e-36) * inverse + (1.0 - on), p12 * inverse
    _keep_matrix(room, new, rest * p11, rest * p12, p22 - gain * p12)
    return total, inverse, rest, gain


@inner_kernel
def score(
    spectra: Array,
    steps: Array,
    rows: Indices,
    seen: Mask,
    tau2: float,
    scale: float,
    room: Array,
    lo: int,
    hi: int,
) -> None:
    """Multiply by minus the precision: a Kalman filter, and then its adjoint.

    ``(later, due)`` is the gradient in the filtered means. Backward in time, from zero,

        d_field      = rest later - gain due + error / total    in the predicted field
        result       = later - d_field
        (later, due) = conj(g) B' (d_field, due)
    """
    for first in range(lo, hi, BLOCK):
        _clear(room)
        for t in range(len(rows)):
            frame, step, on, gains = spectra[t], steps[rows[t]], 1.0 * seen[t], room[_ROW:]
            for m in range(first, min(first + BLOCK, hi)):
                slot, value = (m - first) * STATE, load(frame, m * BUNDLE)
                _, inverse, rest, gain = _gains(step, m, room, slot, slot, tau2, on)
                field, due = _forward(step, m, _means(room, slot))
                error, at = value - field, (t * BLOCK + m - first) * BUNDLE
                _keep_means(room, slot, value - rest * error, due + gain * error)
                store(gains, at, rest)
                store(gains, at + HALF, gain)
                store(frame, m * BUNDLE, scale * inverse * error)
        _clear(room)
        for t in range(len(rows) - 1, -1, -1):
            frame, step, gains = spectra[t], steps[rows[t]], room[_ROW:]
            for m in range(first, min(first + BLOCK, hi)):
                slot, at = (m - first) * STATE, (t * BLOCK + m - first) * BUNDLE
                later, due = _means(room, slot)
                d_field = _load_real(gains, at) * later - _load_real(gains, at + HALF) * due
                d_field += load(frame, m * BUNDLE)
                store(frame, m * BUNDLE, conjugate(later - d_field))
                later, due = _backward(step, m, d_field, due)
                _keep_means(room, slot, later, due)


@inner_kernel
def covariance(
    spectra: Array,
    steps: Array,
    rows: Indices,
    seen: Mask,
    tau2: float,
    scale: float,
    room: Array,
    lo: int,
    hi: int,
) -> None:
    """Multiply by the covariance, by a sum each way in time.

    It is `kalman.covariance_product` with ``g B`` for ``g``, and ``Q`` for ``q``.
    """
    for first in range(lo, hi, BLOCK):
        _clear(room)
        for t in range(len(rows) - 1, -1, -1):
            frame, step, sums = spectra[t], steps[rows[t]], room[(t + 1) * _ROW :]
            for m in range(first, min(first + BLOCK, hi)):
                slot, q12 = (m - first) * STATE, _part(step, m, 3)
                field, due = _means(room, slot)
                field += load(frame, m * BUNDLE)
                pushed = _part(step, m, 2) * field + q12 * due
                _keep_means(sums, slot, pushed, q12 * field + _part(step, m, 4) * due)
                field, due = _backward(step, m, field, due)
                _keep_means(room, slot, field, due)
        _clear(room)
        for t in range(len(rows)):
            frame, step, sums = spectra[t], steps[rows[t]], room[(t + 1) * _ROW :]
            for m in range(first, min(first + BLOCK, hi)):
                slot = (m - first) * STATE
                (field, due), added = _forward(step, m, _means(room, slot)), _means(sums, slot)
                field += added[0]
                _keep_means(room, slot, field, due + added[1])
                store(frame, m * BUNDLE, conjugate(field + tau2 * load(frame, m * BUNDLE)) * scale)


@inner_kernel
def colour(
    spectra: Array,
    steps: Array,
    rows: Indices,
    seen: Mask,
    tau2: float,
    scale: float,
    room: Array,
    lo: int,
    hi: int,
) -> None:
    """Turn standardised one-step errors into values: a draw, if they are white noise."""
    for first in range(lo, hi, BLOCK):
        _clear(room)
        for t in range(len(rows)):
            frame, step, on = spectra[t], steps[rows[t]], 1.0 * seen[t]
            for m in range(first, min(first + BLOCK, hi)):
                slot = (m - first) * STATE
                total, _, rest, gain = _gains(step, m, room, slot, slot, tau2, on)
                field, due = _forward(step, m, _means(room, slot))
                error = root(total) * load(frame, m * BUNDLE)
                _keep_means(room, slot, field + (1.0 - rest) * error, due + gain * error)
                store(frame, m * BUNDLE, conjugate(field + error) * scale)


@inner_kernel
def filter_block(
    values: Array,
    steps: Array,
    rows: Indices,
    seen: Mask,
    tau2: float,
    room: Array,
    variances: Array,
    count: int,
) -> None:
    """Replace a block of values by their one-step errors, and write the variances of those.

    Row ``t + 1`` of the room receives the state at time ``t``.
    """
    _clear(room)
    for t in range(len(rows)):
        frame, step, on = values[t], steps[rows[t]], 1.0 * seen[t]
        for m in range(count):
            old, value = t * _ROW + m * STATE, load(frame, m * BUNDLE)
            total, _, rest, gain = _gains(step, m, room, old, old + _ROW, tau2, on)
            field, due = _forward(step, m, _means(room, old))
            error = value - field
            _keep_means(room, old + _ROW, value - rest * error, due + gain * error)
            store(frame, m * BUNDLE, error)
            store(variances[t], m * HALF, total)


@inlined
def _add(sums: Array, m: int, part: int, term: Vector) -> None:
    at = (PARTS * m + part) * BUNDLE
    store(sums, at, load(sums, at) + term)


@inner_kernel
def reverse_block(
    errors: Array,
    steps: Array,
    rows: Indices,
    seen: Mask,
    tau2: float,
    room: Array,
    counted: Array,
    d_steps: Array,
    d_tau2: Array,
    count: int,
) -> None:
    """After `filter_block`, replace the errors by the gradient in the values, and add the others.

    Those have a term for the cosine and one for the sine, which is not ``counted`` in a lone mode.
    The gradient in a predicted covariance is half of ``r r' - N``, as Koopman and Shephard (1992)
    have it.

    Here ``r`` is the gradient in the predicted means, and ``N`` is minus the Hessian there. ``s``
    and ``F`` are the same for the filtered means. With the Kalman gain ``k = (1 - rest, gain)`` and
    ``e = (1, 0)``, backward in time,

        push     = error / total - k' s                   minus the gradient in the value
        2 d_tau2 = push^2 - (1 / total + k' F k)          the caller halves the sum
        r        = s + push e
        N        = e e' / total + (I - k e')' F (I - k e')
        s        = conj(g) B' r
        F        = |g|^2 B' N B
    """
    later = room[(len(rows) + 1) * _ROW :]
    _clear(later)
    for t in range(len(rows) - 1, -1, -1):
        frame, step, sums, on = errors[t], steps[rows[t]], d_steps[rows[t]], 1.0 * seen[t]
        for m in range(count):
            slot, old, weight = m * STATE, t * _ROW + m * STATE, load(counted, m * BUNDLE)
            _, inverse, rest, gain = _gains(step, m, room, old, old + _ROW, tau2, on)
            (s1, r2), (f11, f12, n22), took = _means(later, slot), _matrix(later, slot), 1.0 - rest
            push = inverse * load(frame, m * BUNDLE) - took * s1 - gain * r2
            store(frame, m * BUNDLE, -1.0 * push)
            spread = inverse + took * (took * f11 + 2.0 * gain * f12) + gain * gain * n22
            store(d_tau2, m * BUNDLE, load(d_tau2, m * BUNDLE) + push * push - weight * spread)
            r1, n12 = s1 + push, rest * f12 - gain * n22
            n11 = inverse + rest * (rest * f11 - gain * f12) - gain * n12
            _add(sums, m, 2, 0.5 * (r1 * r1 - weight * n11))
            _add(sums, m, 3, r1 * r2 - weight * n12)
            _add(sums, m, 4, 0.5 * (r2 * r2 - weight * n22))

            g_re, g_im, b = _part(step, m, 0), _part(step, m, 1), _part(step, m, 5)
            (s1, s2), (x1, x2) = _backward(step, m, r1, r2), _means(room, old)
            p11, p12, p22 = _matrix(room, old)
            x1, x2 = x1 + p11 * s1 + p12 * s2, x2 + p12 * s1 + p22 * s2  # the smoothed state
            (b11, b12, b22), c = _passed(b, (p11, p12, p22)), 1.0 - b
            trace = weight * (n11 * b11 + 2.0 * n12 * b12 + n22 * b22)
            x1, x2, due, kept = x1 + b * x2, c * x2, x2, g_re * g_re + g_im * g_im
            _add(sums, m, 0, r1 * x1 + r2 * x2 - g_re * trace)
            _add(sums, m, 1, r1 * times_i(x1) + r2 * times_i(x2) - g_im * trace)
            shift = (n11 - n12) * (p12 + b * p22) + (n12 - n22) * c * p22
            _add(sums, m, 5, (r1 - r2) * (due * g_re + times_i(due) * g_im) - weight * kept * shift)

            _keep_means(later, slot, s1, s2)
            f12 = b * n11 + c * n12
            _keep_matrix(
                later, slot, kept * n11, kept * f12, kept * (b * f12 + c * (b * n12 + c * n22))
            )
