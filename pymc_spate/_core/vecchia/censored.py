"""Draw the censored values at points, by over-relaxed Gibbs sweeps.

With ``U`` the Vecchia factor and ``errors = U values``, value ``i`` given the others has

    sd = 1 / |U[:, i]|
    z  = sd U[:, i] . errors    its distance from its conditional mean, in sds

An over-relaxation step (Adler, 1981) goes to the other side of that mean, with a little fresh
noise, unless that crosses the value's bound:

    z = -relaxation z + sqrt(1 - relaxation^2) normal

A *smooth* sweep takes that step on ``Phi^-1(Phi(z) / Phi(bound))``, the scale where the truncated
distribution is standard normal. That costs three times as much, but nothing is rejected, so for one
seed the result is a smooth function of the parameters. The Laplace method takes its curvature from
that.
"""

import math

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address

from ..jit import Array, Indices, inlined, kernel, summing_kernel
from .blocks import Blocks
from .covariance import Rows
from .likelihood import VecchiaGaussian

_RELAXATION = 0.9
_BETWEEN_OFFSETS = 4  # sweeps from one draw of the static terms to the next

add_symbol("pymc_spate_ndtri", get_cython_function_address("scipy.special.cython_special", "ndtri"))
_ndtri = types.ExternalFunction("pymc_spate_ndtri", types.float64(types.float64, types.intc))


@inlined
def _below(z: float) -> float:
    return 0.5 * math.erfc(-z * math.sqrt(0.5))


@inlined
def _relaxed(z: float, bound: float, relaxation: float, smooth: bool, normal: float) -> float:
    """Move a standard normal that is known to be at most a bound."""
    if bound > 8.0 or not smooth:
        moved = -relaxation * z + math.sqrt(1 - relaxation**2) * normal
        return moved if moved <= bound else z
    if bound < -30.0:  # so far out that the distribution is exponential
        return bound - math.log(_below(normal)) / bound
    room = _below(bound)
    if relaxation:
        free = _ndtri(min(max(_below(z) / room, 1e-15), 1 - 1e-15), 0)
        normal = -relaxation * free + math.sqrt(1 - relaxation**2) * normal
    return min(_ndtri(room * _below(normal), 0), bound)


@kernel
def _columns(blocks: Blocks, weights: Array, rows: Indices) -> tuple[Indices, Rows, Array]:
    """Return some rows' columns of the factor: where each starts, its blocks and its weights."""
    column, members = np.full(len(blocks.kind), -1), blocks.members
    column[rows] = np.arange(len(rows))
    counts = np.zeros(len(rows) + 2, np.int64)
    for row in members.ravel():
        counts[column[row] + 2] += column[row] >= 0
    starts = np.cumsum(counts)
    within, entries = np.empty(starts[-1], np.int32), np.empty(starts[-1])
    for block in range(len(members)):
        for k in range(members.shape[1]):
            slot = column[members[block, k]] + 1
            if slot > 0:
                within[starts[slot]], entries[starts[slot]] = block, weights[blocks.kind[block], k]
                starts[slot] += 1
    return starts[:-1], within, entries


@summing_kernel
def _sweep(
    columns: tuple[Indices, Rows, Array],
    values: Array,
    upper: Array,
    errors: Array,
    relaxation: float,
    smooth: bool,
    rng: np.random.Generator,
) -> None:
    """Move each censored value in turn, and keep the blocks' errors up to date."""
    starts, within, entries = columns
    for i in range(len(values)):
        precision = product = 0.0
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            precision += entries[k] ** 2
            product += entries[k] * errors[np.uint32(within[k])]
        sd = 1 / math.sqrt(precision)
        z, room = product * sd, (upper[i] - values[i]) / sd
        change = sd * (_relaxed(z, z + room, relaxation, smooth, rng.standard_normal()) - z)
        values[i] = min(values[i] + change, upper[i])
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            errors[np.uint32(within[k])] += entries[k] * change


def sweep(
    gaussian: VecchiaGaussian,
    values: Array,
    upper: Array,
    count: int,
    smooth: bool,
    rng: np.random.Generator,
) -> Array:
    """As `impute.sweep`: a plain Gibbs sweep, and then ``count`` that are over-relaxed."""
    likelihood = gaussian.likelihood
    data = likelihood.to_data(values)
    bounds = likelihood.to_data(upper)
    rows = np.flatnonzero(bounds > -np.inf)
    if (key := rows.tobytes()) not in gaussian.kept:
        gaussian.kept[key] = _columns(gaussian.rows.blocks, gaussian.rows.weights, rows)
    imputed = data[rows]
    bounds = bounds[rows]
    errors = gaussian.whiten(data)
    for i in range(count + 1):
        if gaussian.apart and i % _BETWEEN_OFFSETS == 0:
            errors = gaussian.whiten(data - gaussian.offsets(data, rng)[gaussian.site])
        relaxation = _RELAXATION if i > 0 else 0.0
        _sweep(gaussian.kept[key], imputed, bounds, errors, relaxation, smooth or i == 0, rng)
        data[rows] = imputed
    likelihood.swept[:] = [gaussian]
    return likelihood.to_values(data)
