"""The working set that the filter and the smoother share.

Modes are handled in blocks, with time in the outer loop, so that the inner loop is vectorised and
its working set stays in the first-level cache. That set is one flat array with fixed offsets,
which lets the compiler see that its parts do not overlap.
"""

from .jit import Array, expanded, inlined, kernel, prefetch, scratch

BLOCK = 512
PITCH = BLOCK + 8  # not a power of two, so that the parts fall in different cache sets
# Offsets in the working set. PAIR is 1 for a mode that has a sine, and CONSTANT for the first mode.
G_RE, G_IM, Q, PAIR, CONSTANT, SQUARES, MANTISSA, EXPONENT = range(0, 8 * PITCH, PITCH)
R_RE, R_IM, R_VAR, D_RE, D_IM, D_Q, D_TAU2, OUT_RE = range(8 * PITCH, 16 * PITCH, PITCH)
OUT_IM = 16 * PITCH
SETTLED = 17 * PITCH
WORK = SETTLED + 11 * PITCH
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
def fetch(coefs: Array, t: int, n_modes: int, lo: int, n: int) -> None:
    """Start loading a later time: the processor does not foresee the jump between frames."""
    cosines, sines = parts(coefs, t, n_modes, lo, n)
    for m in range(0, n, 8):
        prefetch(cosines, m)
        prefetch(sines, m)


@inlined
def scatter(source: Array, coefs: Array, t: int, n_modes: int, lo: int, n: int) -> None:
    """Copy a block, laid out like a state's mean, into the coefficients of one time."""
    cosines, sines = parts(coefs, t, n_modes, lo, n)
    skip = max(0, 2 * n_modes - coefs.shape[1] - lo)
    for m in range(n):
        cosines[m] = source[RE + m]
    paired, target = source[IM + skip : IM + n], sines[skip:]
    for m in range(n - skip):
        target[m] = paired[m]


@inlined
def store(work: Array, coefs: Array, t: int, n_modes: int, lo: int, n: int) -> None:
    """Copy a block's output from the working set into the coefficients of one time."""
    scatter(work[OUT_RE:], coefs, t, n_modes, lo, n)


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
    """Return the mean ``g x`` and the variance ``|g|^2 P + q``, a step after a filtered state."""
    g_re, g_im = work[G_RE + m], work[G_IM + m]
    x_re, x_im = state[RE + m], state[IM + m]
    variance = (g_re * g_re + g_im * g_im) * state[VAR + m] + work[Q + m]
    return g_re * x_re - g_im * x_im, g_re * x_im + g_im * x_re, variance
