"""From unconstrained coordinates ``z`` to parameters ``x``, with their log prior.

A ``table`` has a row for each parameter, with its prior's kind, two constants ``a`` and ``b``, its
bounds, and a centre and a scale. The first transform that fits applies:

    circular        x = z, wrapped to [-pi, pi)
    two bounds      x = lower + (upper - lower) / (1 + exp(-z))
    `is_squared`    x = scale z^2
    lower bound     x = lower + scale exp(z)
    upper bound     x = upper - scale exp(z)
    no bound        x = centre + scale z

A parameter marked ``PER_ROOT`` is also multiplied by ``exp(z_next / 2)``. The log prior of ``z`` is
that of ``x`` plus ``log |dx / dz|``, up to a constant. `decode` has the anisotropy's transforms.
`_model/coordinates.py` gives the reasons for them all, and builds the table.
"""

import math

import numpy as np

from .jit import Array, inner_kernel, kernel
from .spectrum import ALPHA, GAMMA, RHO1, TAU2, ZETA

KINDS = (
    "fixed",
    "custom",
    "circular",
    "normal",
    "lognormal",
    "power",
    "half_normal_sd",
    "half_normal",
)
FIXED, CUSTOM, CIRCULAR, NORMAL, LOGNORMAL, POWER, HALF_NORMAL_SD, HALF_NORMAL = range(len(KINDS))


ANISOTROPIES = ("separate", "log_matrix", "spate")
_SEPARATE, _LOG_MATRIX, _SPATE = range(3)
# Columns of the table that describes each parameter to the kernels.
_KIND, _A, _B, _LOWER, _UPPER, _CENTRE, _SCALE, RELATIVE, PER_ROOT = range(9)
DEGREE, AVERAGE, IS_LEVEL = range(9, 12)


@inner_kernel
def root_mean_square(gamma: float) -> float:
    """Return the root mean square of the diffusion's two axes, in units of ``rho1``."""
    return math.sqrt(0.5 + 0.5 / gamma**2)


@inner_kernel
def _constrain(z: float, row: Array, squared: bool) -> tuple[float, float]:
    """Return the value at a coordinate, and the logarithm of its slope up to a constant."""
    lower, upper = row[_LOWER], row[_UPPER]
    if row[_KIND] == CIRCULAR:
        return (z + math.pi) % (2 * math.pi) - math.pi, 0.0
    if lower > -np.inf and upper < np.inf:
        log_slope = -abs(z) - 2 * math.log1p(math.exp(-abs(z)))
        return lower + (upper - lower) / (1 + math.exp(-z)), log_slope
    if squared:
        return row[_SCALE] * z * z, math.log(abs(z))
    if lower > -np.inf:
        return lower + row[_SCALE] * math.exp(z), z
    if upper < np.inf:
        return upper - row[_SCALE] * math.exp(z), z
    return row[_CENTRE] + row[_SCALE] * z, 0.0


@kernel
def _unbounded_log_density(x: float, kind: float, a: float, b: float) -> float:
    """Return a `Prior`'s log density within its bounds, up to a constant. A user's counts as 0.

    The normal kinds have ``x ~ N(a, b^2)``, and "lognormal" has ``log(x) ~ N(a, b^2)``. Under
    "half_normal_sd", ``sqrt(x)`` is half-normal with scale ``b``. "power" has the density ``x^a``.
    """
    if kind in (NORMAL, HALF_NORMAL):
        return -0.5 * ((x - a) / b) ** 2
    if kind == LOGNORMAL:
        return -0.5 * ((math.log(x) - a) / b) ** 2 - math.log(x)
    if kind == HALF_NORMAL_SD:
        return -0.5 * (math.log(x) + x / b**2)
    return a * math.log(x) if kind == POWER and a != 0 else 0.0


@inner_kernel
def _log_density(x: float, row: Array) -> float:
    inside = row[_LOWER] <= x <= row[_UPPER]
    return _unbounded_log_density(x, row[_KIND], row[_A], row[_B]) if inside else -np.inf


@inner_kernel
def is_squared(table: Array, slot: int) -> bool:
    """Say whether a parameter is the square of its coordinate, unless it has two bounds."""
    kind = table[slot, _KIND]
    return (
        (slot == TAU2 and kind != CUSTOM) or (slot == ZETA and kind == POWER) or kind == HALF_NORMAL
    )


@inner_kernel
def decode(z: Array, table: Array, anisotropy: int, stated: Array, lo: int, hi: int) -> float:
    """Write the values from slot ``lo`` to ``hi``, in the form that their priors are stated on.

    ``z`` starts at the first of their coordinates. Returns the log prior of those.

    Unless they are separate, ``gamma`` and ``alpha`` share two coordinates ``(a, b)``, at the
    ``angle = atan2(b, a) / 2``. For "log_matrix", those have a normal prior about zero, and

        gamma = exp(sqrt(a^2 + b^2)),    alpha = angle

    If ``rho1`` is marked ``RELATIVE``, its coordinate gives ``rho1 / sqrt(gamma)``, the geometric
    mean of the two axes. For "spate", with ``level`` the coordinate of ``rho1``,

        gamma = exp(a^2 + b^2),     alpha = angle             if angle >= 0
        gamma = exp(-a^2 - b^2),    alpha = angle + pi / 2    otherwise
        rho1  = scale exp(level) / root_mean_square(gamma)

    whose Jacobian is ``rho1 gamma``, up to a constant.
    """
    logp, i, level, a, b = 0.0, 0, 0.0, 0.0, 0.0
    anisotropy = anisotropy if lo <= GAMMA < hi else _SEPARATE
    for slot in range(lo, hi):
        row = table[slot]
        if row[_KIND] == FIXED:
            stated[slot] = row[_A]
            continue
        if anisotropy != _SEPARATE and slot == GAMMA:
            a, b = z[i], z[i + 1]
        elif anisotropy == _SPATE and slot == RHO1:
            level = z[i]
        elif anisotropy == _SEPARATE or slot != ALPHA:
            stated[slot], log_slope = _constrain(z[i], row, is_squared(table, slot))
            if row[PER_ROOT]:
                stated[slot] *= math.exp(z[i + 1] / 2)
                log_slope += z[i + 1] / 2
            logp += log_slope + _log_density(stated[slot], row)
        i += 1
    if anisotropy == _LOG_MATRIX:
        stated[GAMMA], stated[ALPHA] = math.exp(math.hypot(a, b)), 0.5 * math.atan2(b, a)
        stated[RHO1] *= stated[GAMMA] ** (0.5 * table[RHO1, RELATIVE])
        logp -= 0.5 * (a * a + b * b) / table[GAMMA, _B] ** 2
    elif anisotropy == _SPATE:
        # With the squared radius as log gamma, a prior that is flat in that and in alpha is flat
        # in (a, b). The lower half-plane is spate's gamma < 1.
        angle = 0.5 * math.atan2(b, a)
        stated[GAMMA] = math.exp((a * a + b * b) * (1.0 if angle >= 0 else -1.0))
        stated[ALPHA] = angle if angle >= 0 else angle + 0.5 * math.pi
        stated[RHO1] = table[RHO1, _SCALE] * math.exp(level) / root_mean_square(stated[GAMMA])
        logp += math.log(stated[RHO1] * stated[GAMMA])
        for slot in range(RHO1, ALPHA + 1):
            logp += _log_density(stated[slot], table[slot])
    return logp


@inner_kernel
def convert(stated: Array, unit: float, table: Array, out: Array) -> None:
    """Write the natural and the working values to the rows of ``out``.

    They are related by ``working = natural / unit^degree + shift``. The ``shift`` is zero but for
    the intercept, where it is the sum of the working coefficients times their covariates' averages.
    ``stated`` is the working value if the row is marked ``RELATIVE``, or else the natural one.
    """
    offset = 0.0
    for slot in range(len(table) - 1, -1, -1):  # the coefficients come after the intercept
        degree = table[slot, DEGREE]
        size = unit**2 if degree == 2 else (unit if degree == 1 else 1.0)
        shift = offset if table[slot, IS_LEVEL] else 0.0
        if table[slot, RELATIVE]:
            out[0, slot], out[1, slot] = (stated[slot] - shift) * size, stated[slot]
        else:
            out[0, slot], out[1, slot] = stated[slot], stated[slot] / size + shift
        offset += out[1, slot] * table[slot, AVERAGE]


@inner_kernel
def _moved_together(table: Array, slot: int) -> tuple[int, int]:
    """Return the range of the slots that are decoded with one."""
    if RHO1 <= slot <= ALPHA:
        return RHO1, ALPHA + 1
    if slot > 0 and table[slot - 1, PER_ROOT]:
        return slot - 1, slot + 1
    return slot, slot + (2 if table[slot, PER_ROOT] else 1)


@kernel
def stencil(z: Array, table: Array, anisotropy: int) -> Array:
    """Decode z, and a step up and down each axis. A row has the values and then the log prior.

    For a step, that is the prior of only the values that move with it.
    """
    rows, moved = np.empty((2 * len(z) + 1, len(table) + 1)), z.copy()
    rows[0, -1] = decode(z, table, anisotropy, rows[0], 0, len(table))
    i = first = 0
    for slot in range(len(table)):
        lo, hi = _moved_together(table, slot)
        first = i if slot == lo else first
        if table[slot, _KIND] == FIXED:
            continue
        for row, step in ((2 * i + 1, 1e-6), (2 * i + 2, -1e-6)):
            for column in range(len(table)):
                rows[row, column] = rows[0, column]
            moved[i] = z[i] + step
            rows[row, -1] = decode(moved[first:], table, anisotropy, rows[row], lo, hi)
        moved[i] = z[i]
        i += 1
    return rows


@kernel
def differentiate(rows: Array, units: Array, table: Array) -> tuple[Array, Array, float, Array]:
    """Return a stencil's values and log prior, each followed by its derivatives in z.

    The derivatives are central differences. They only steer the sampler, whose acceptance step
    uses exact values, and they let a prior or a family's unit be any function.
    """
    size, values = len(rows) // 2, np.empty((len(rows), 2, len(table)))
    for row in range(len(rows)):
        convert(rows[row], units[row], table, values[row])
    slopes, d_logp = np.empty((2, size, len(table))), np.empty(size)
    for i in range(size):
        up, down = 2 * i + 1, 2 * i + 2
        change = rows[up, -1] - rows[down, -1]
        d_logp[i] = change / 2e-6 if abs(change) < 1e-2 else 0.0
        # Across a cut in alpha the values jump, though the model does not: use the other side.
        high = 0 if abs(rows[up, ALPHA] - rows[0, ALPHA]) > 0.5 else up
        low = 0 if abs(rows[down, ALPHA] - rows[0, ALPHA]) > 0.5 else down
        width = 2e-6 if high and low else 1e-6
        for form in range(2):
            for slot in range(len(table)):
                slopes[form, i, slot] = (values[high, form, slot] - values[low, form, slot]) / width
    return values[0], slopes, rows[0, -1], d_logp
