"""Each mode's precision, covariance and colouring in time, on the spectra of `fourier`.

``steps`` is the ``dynamics`` in that layout, flat after its first axis, with the three parts of
eight modes side by side. Each kernel works in place on the bundles ``lo`` to ``hi``, a block at a
time, and leaves ``scale`` times the conjugates of its result, as `fourier.backward` takes them.
"""

from ..jit import Array, Indices, Mask, inlined, inner_kernel
from ..lanes import Vector, conjugate, loader, root, store, times_i
from .fourier import BUNDLE, HALF, load

BLOCK = 64
_STATE = BLOCK * BUNDLE
_load_real = loader(HALF)


def room_for(n_times: int) -> int:
    """Return the length of the scratch vector that the kernels need."""
    return (n_times + 2) * _STATE


@inlined
def _clear(room: Array) -> None:
    for i in range(2 * _STATE):
        room[i] = 0.0


@inlined
def _step(step: Array, m: int) -> tuple[Vector, Vector, Vector]:
    at = 3 * HALF * m
    return _load_real(step, at), _load_real(step, at + HALF), _load_real(step, at + 2 * HALF)


@inlined
def _predict(step: Array, m: int, room: Array, slot: int) -> tuple[Vector, Vector]:
    """Return the mean and the variance one step after the filtered state at ``slot``."""
    (g_re, g_im, q), mean = _step(step, m), load(room, slot)
    variance = (g_re * g_re + g_im * g_im) * _load_real(room, _STATE + slot) + q
    return mean * g_re + times_i(mean) * g_im, variance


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

    The filter is that of `kalman`, with ``inverse = 1 / (variance + tau2)`` and
    ``rest = tau2 inverse``. ``later`` is the gradient in the filtered mean. Backward, from zero,

        d_mean = rest later + inverse error    the gradient in the predicted mean
        result = later - d_mean
        later  = conj(g) d_mean
    """
    for first in range(lo, hi, BLOCK):
        _clear(room)
        for t in range(len(rows)):
            frame, step, on = spectra[t], steps[rows[t]], 1.0 * seen[t]
            rests = room[(t + 2) * _STATE :]
            for m in range(first, min(first + BLOCK, hi)):
                slot, value = (m - first) * BUNDLE, load(frame, m * BUNDLE)
                mean, variance = _predict(step, m, room, slot)
                inverse = on / (variance + tau2)
                error, rest = value - mean, tau2 * inverse + (1.0 - on)
                store(room, slot, value - rest * error)
                store(room, _STATE + slot, rest * variance)
                store(rests, (m - first) * HALF, rest)
                store(frame, m * BUNDLE, scale * inverse * error)
        _clear(room)
        for t in range(len(rows) - 1, -1, -1):
            frame, step, rests = spectra[t], steps[rows[t]], room[(t + 2) * _STATE :]
            for m in range(first, min(first + BLOCK, hi)):
                slot, (g_re, g_im, _) = (m - first) * BUNDLE, _step(step, m)
                later = load(room, slot)
                d_mean = _load_real(rests, (m - first) * HALF) * later + load(frame, m * BUNDLE)
                store(frame, m * BUNDLE, conjugate(later - d_mean))
                store(room, slot, d_mean * g_re - times_i(d_mean) * g_im)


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
    """Multiply by the covariance, by a sum each way in time, as `kalman.covariance_product`."""
    for first in range(lo, hi, BLOCK):
        _clear(room)
        for t in range(len(rows) - 1, -1, -1):
            frame, step, sums = spectra[t], steps[rows[t]], room[(t + 2) * _STATE :]
            for m in range(first, min(first + BLOCK, hi)):
                slot, (g_re, g_im, q) = (m - first) * BUNDLE, _step(step, m)
                total = load(frame, m * BUNDLE) + load(room, slot)
                store(sums, slot, q * total)
                store(room, slot, total * g_re - times_i(total) * g_im)
        _clear(room)
        for t in range(len(rows)):
            frame, step, sums = spectra[t], steps[rows[t]], room[(t + 2) * _STATE :]
            for m in range(first, min(first + BLOCK, hi)):
                slot = (m - first) * BUNDLE
                total = _predict(step, m, room, slot)[0] + load(sums, slot)
                store(room, slot, total)
                store(frame, m * BUNDLE, conjugate(total + tau2 * load(frame, m * BUNDLE)) * scale)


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
    """Turn white noise into a draw, as `kalman.from_innovations` does."""
    for first in range(lo, hi, BLOCK):
        _clear(room)
        for t in range(len(rows)):
            frame, step, on = spectra[t], steps[rows[t]], 1.0 * seen[t]
            for m in range(first, min(first + BLOCK, hi)):
                slot = (m - first) * BUNDLE
                mean, variance = _predict(step, m, room, slot)
                total = variance + tau2 + 1e-20  # a mode that is left out may have no variance
                error, inverse = root(total) * load(frame, m * BUNDLE), on / total
                store(room, slot, mean + variance * inverse * error)
                store(room, _STATE + slot, variance * (tau2 * inverse + (1.0 - on)))
                store(frame, m * BUNDLE, conjugate(mean + error) * scale)


@inner_kernel
def add_weighted_sum(spectra: Array, weights: Array, room: Array, lo: int, hi: int) -> None:
    """Add to every time the sum over times of the spectra times their ``weights``."""
    for first in range(lo, hi, BLOCK):
        _clear(room)
        for t in range(len(spectra)):
            frame, weight = spectra[t], weights[t]
            for at in range(first * BUNDLE, min(first + BLOCK, hi) * BUNDLE, BUNDLE):
                slot, value = at - first * BUNDLE, load(frame, at)
                term = value * _load_real(weight, at) + times_i(value) * _load_real(
                    weight, at + HALF
                )
                store(room, slot, load(room, slot) + term)
        for t in range(len(spectra)):
            frame = spectra[t]
            for at in range(first * BUNDLE, min(first + BLOCK, hi) * BUNDLE, BUNDLE):
                store(frame, at, load(frame, at) + load(room, at - first * BUNDLE))


@inner_kernel
def convolve(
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
    """Filter in time: ``result[t]`` is the sum over lags of ``steps[lag] spectra[t - lag]``."""
    for first in range(lo, hi, BLOCK):
        for t in range(len(spectra) - 1, -1, -1):
            for m in range(first, min(first + BLOCK, hi)):
                total = 0.0 * load(spectra[t], m * BUNDLE)
                for lag in range(min(len(steps), t + 1)):
                    (re, im, _), value = _step(steps[lag], m), load(spectra[t - lag], m * BUNDLE)
                    total += value * re + times_i(value) * im
                store(spectra[t], m * BUNDLE, conjugate(total) * scale)


@inner_kernel
def correlate(later: Array, spectra: Array, sums: Array, room: Array, lo: int, hi: int) -> None:
    """Add to ``sums[lag]`` the sum over times of ``conj(later[t]) spectra[t - lag]``."""
    for first in range(lo, hi, BLOCK):
        for t in range(len(spectra)):
            for at in range(first * BUNDLE, min(first + BLOCK, hi) * BUNDLE, BUNDLE):
                re, im = _load_real(later[t], at), _load_real(later[t], at + HALF)
                for lag in range(min(len(sums), t + 1)):
                    value = load(spectra[t - lag], at)
                    store(sums[lag], at, load(sums[lag], at) + value * re - times_i(value) * im)
