"""Standard normals in bulk, at twice the speed of the generator's own."""

import math

import numpy as np

from .jit import Array, Indices, cos_sin, from_bits, inner_kernel, log

_CHUNK = 2**15
_ONE = 0x3FF0000000000000


@inner_kernel
def _box_muller(bits: Indices, first: Array, second: Array) -> None:
    """Make two from each 64 random bits. The 40 of the radius reach 7.5 standard deviations."""
    for i in range(len(first)):
        share = 2.0 - from_bits((bits[i] >> 12) & 0xFFFFFFFFFF000 | 0x800 | _ONE)
        cos, sin = cos_sin(2 * math.pi * from_bits((bits[i] & 0xFFFFFF) << 28 | _ONE))
        radius = np.sqrt(-2.0 * log(share))
        first[i], second[i] = radius * cos, radius * sin


def fill_normal(rng: np.random.Generator, out: Array) -> None:
    """Fill a contiguous vector."""
    for start in range(0, len(out) - 1, _CHUNK):
        half = min(_CHUNK, len(out) - start) // 2
        bits = rng.integers(2**64, size=half, dtype=np.uint64).view(np.int64)
        _box_muller(bits, out[start : start + half], out[start + half : start + 2 * half])
    if len(out) % 2:
        out[-1] = rng.standard_normal()


def normals(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Return an array of them."""
    out = np.empty(shape)
    fill_normal(rng, out.reshape(-1))
    return out
