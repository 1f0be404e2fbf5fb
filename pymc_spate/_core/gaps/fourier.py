"""A real two-dimensional FFT on vector instructions, in single or double precision.

All its arithmetic is on *bundles*: eight real parts, and then eight imaginary ones. A frame's rows
are padded to whole bundles, so 16 real columns go through the transform along y as 8 complex ones.
They are then taken apart and transposed, and 8 values of ``ky`` at a time are transformed along x.
A spectrum is thus over ``(ky // 8, kx, part, ky % 8)``, for ``ky`` up to ``ny // 2``.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..jit import Array, Indices, inlined, inner_kernel
from ..lanes import Vector, conjugate, loader, store, times_i, transpose

HALF, BUNDLE = 8, 16
load = loader(BUNDLE)
_SIN_THIRD = math.sin(2 * math.pi / 3)


class Plan(NamedTuple):
    """The factors of each side, and the cosines and sines of its roots of unity, shape (n, 2)."""

    factors_y: Indices
    roots_y: Array
    factors_x: Indices
    roots_x: Array


def _factors(n: int) -> list[int]:
    for p in (4, *range(2, math.isqrt(n) + 1)):
        if n % p == 0 and n > p:
            return [p, *_factors(n // p)]
    return [n]


@lru_cache(maxsize=16)
def plan_of(shape: tuple[int, int], dtype: type) -> Plan:
    """Return the plan for frames of a shape."""
    y, x = (np.exp(-2j * np.pi * np.arange(n) / n).view(float).reshape(n, 2) for n in shape)
    factors_y, factors_x = (np.array(_factors(n)) for n in shape)
    return Plan(factors_y, y.astype(dtype), factors_x, x.astype(dtype))


def padded_width(nx: int) -> int:
    """Return the length of a frame's row."""
    return -(-nx // BUNDLE) * BUNDLE


def count_strips(ny: int) -> int:
    """Return the length of a spectrum's first axis."""
    return ny // 2 // HALF + 1


def room_for(ny: int, nx: int) -> int:
    """Return the length of the scratch vector that either transform needs."""
    longest = max(ny + 2 * BUNDLE, nx)
    return BUNDLE * (3 * longest + count_strips(ny) * padded_width(nx))


@inlined
def _turned(value: Vector, roots: Array, k: int) -> Vector:
    """Multiply by the ``k``-th root of unity, ``exp(-2 pi i k / n)``."""
    return value * roots[k, 0] + times_i(value) * roots[k, 1]


@inner_kernel
def _pass(source: Array, target: Array, roots: Array, p: int, done: int) -> None:
    """Make one Stockham pass of radix ``p``, after passes whose radices multiply to ``done``."""
    n = len(roots)
    gap, run = BUNDLE * (n // p), BUNDLE * done
    for j in range(n // (p * done)):
        k, shift = j * done, (p - 1) * j * run
        if p == 4:
            for i in range(j * run, (j + 1) * run, BUNDLE):
                a, b = load(source, i), load(source, i + gap)
                c, d = load(source, i + 2 * gap), load(source, i + 3 * gap)
                a, b, c, d = a + c, b + d, a - c, times_i(b - d)
                store(target, i + shift, a + b)
                store(target, i + shift + run, _turned(c - d, roots, k))
                store(target, i + shift + 2 * run, _turned(a - b, roots, 2 * k))
                store(target, i + shift + 3 * run, _turned(c + d, roots, 3 * k))
        elif p == 2:
            for i in range(j * run, (j + 1) * run, BUNDLE):
                a, b = load(source, i), load(source, i + gap)
                store(target, i + shift, a + b)
                store(target, i + shift + run, _turned(a - b, roots, k))
        elif p == 3:
            for i in range(j * run, (j + 1) * run, BUNDLE):
                a, b, c = load(source, i), load(source, i + gap), load(source, i + 2 * gap)
                b, c = b + c, times_i(b - c) * _SIN_THIRD
                store(target, i + shift, a + b)
                a = a - 0.5 * b
                store(target, i + shift + run, _turned(a - c, roots, k))
                store(target, i + shift + 2 * run, _turned(a + c, roots, 2 * k))
        elif p == 5:
            cos_1, sin_1 = roots[n // 5, 0], roots[n // 5, 1]
            cos_2, sin_2 = roots[2 * n // 5, 0], roots[2 * n // 5, 1]
            for i in range(j * run, (j + 1) * run, BUNDLE):
                a, b, c = load(source, i), load(source, i + gap), load(source, i + 2 * gap)
                d, e = load(source, i + 3 * gap), load(source, i + 4 * gap)
                b, c, d, e = b + e, c + d, times_i(c - d), times_i(b - e)
                store(target, i + shift, a + b + c)
                even, odd = a + b * cos_1 + c * cos_2, e * sin_1 + d * sin_2
                store(target, i + shift + run, _turned(even + odd, roots, k))
                store(target, i + shift + 4 * run, _turned(even - odd, roots, 4 * k))
                even, odd = a + b * cos_2 + c * cos_1, e * sin_2 - d * sin_1
                store(target, i + shift + 2 * run, _turned(even + odd, roots, 2 * k))
                store(target, i + shift + 3 * run, _turned(even - odd, roots, 3 * k))
        else:
            for i in range(j * run, (j + 1) * run, BUNDLE):
                _any_odd(source, i, gap, target, i + shift, run, roots, p, k)


@inlined
def _any_odd(
    source: Array, i: int, gap: int, target: Array, to: int, run: int, roots: Array, p: int, k: int
) -> None:
    """Transform ``p`` bundles by the definition, folded in half. This overwrites the source."""
    n = len(roots)
    total, stride = load(source, i), n // p
    for r in range(1, p // 2 + 1):
        a, b = load(source, i + r * gap), load(source, i + (p - r) * gap)
        store(source, i + r * gap, a + b)
        store(source, i + (p - r) * gap, times_i(a - b))
        total += a + b
    store(target, to, total)
    for s in range(1, p // 2 + 1):
        even, odd, angle = load(source, i), 0.0 * total, 0
        for r in range(1, p // 2 + 1):
            angle += s * stride
            angle -= n if angle >= n else 0
            even += load(source, i + r * gap) * roots[angle, 0]
            odd += load(source, i + (p - r) * gap) * roots[angle, 1]
        store(target, to + s * run, _turned(even + odd, roots, s * k))
        store(target, to + (p - s) * run, _turned(even - odd, roots, (p - s) * k))


@inner_kernel
def _line(source: Array, target: Array, spare: Array, factors: Indices, roots: Array) -> None:
    """Transform a line of bundles. This overwrites the source and the spare room."""
    done = np.int64(1)
    for i, p in enumerate(factors):
        _pass(source, spare if i < len(factors) - 1 else target, roots, p, done)
        source, spare, done = spare, source, done * p


@inner_kernel
def forward(frames: Array, spectra: Array, plan: Plan, room: Array, lo: int, hi: int) -> None:
    """Transform frames ``lo`` to ``hi``, with a factor of two. ``spectra`` is flat after time."""
    (_, ny, width), nx = frames.shape, len(plan.roots_x)
    strips, size = ny // 2 // HALF + 1, BUNDLE * max(ny + 2 * BUNDLE, nx)
    first, second, third, middle = room, room[size:], room[2 * size :], room[3 * size :]
    for t in range(lo, hi):
        frame = frames[t]
        for x in range(0, width, BUNDLE):
            for y in range(ny):
                store(first, y * BUNDLE, load(frame, y * width + x))
            _line(first, third, second, plan.factors_y, plan.roots_y)
            for k in range(strips * HALF):
                ky = min(k, ny // 2)
                a = load(third, ky * BUNDLE)
                b = conjugate(load(third, (ny - ky if ky else 0) * BUNDLE))
                store(first, k * BUNDLE, a + b)
                store(second, k * BUNDLE, times_i(b - a))
            for strip in range(strips):
                at, to = strip * HALF * BUNDLE, (strip * width + x) * BUNDLE
                transpose(first, at, middle, to)
                transpose(second, at, middle, to + HALF * BUNDLE)
        for strip in range(strips):
            line, out = middle[strip * width * BUNDLE :], spectra[t, strip * nx * BUNDLE :]
            _line(line, out, first, plan.factors_x, plan.roots_x)


@inner_kernel
def backward(spectra: Array, frames: Array, plan: Plan, room: Array, lo: int, hi: int) -> None:
    """Undo `forward`, up to a factor of ``2 ny nx``, given the conjugates. This overwrites them."""
    (_, ny, width), nx = frames.shape, len(plan.roots_x)
    strips, size = ny // 2 // HALF + 1, BUNDLE * max(ny + 2 * BUNDLE, nx)
    first, second, third, middle = room, room[size:], room[2 * size :], room[3 * size :]
    for strip in range(strips):
        for i in range((strip * width + nx) * BUNDLE, (strip + 1) * width * BUNDLE):
            middle[i] = 0.0
    for t in range(lo, hi):
        frame = frames[t]
        for strip in range(strips):
            line, out = spectra[t, strip * nx * BUNDLE :], middle[strip * width * BUNDLE :]
            _line(line, out, first, plan.factors_x, plan.roots_x)
        for x in range(0, width, BUNDLE):
            for strip in range(strips):
                at, to = (strip * width + x) * BUNDLE, strip * HALF * BUNDLE
                transpose(middle, at, first, to)
                transpose(middle, at + HALF * BUNDLE, second, to)
            for k in range(ny // 2 + 1):
                a, b = load(first, k * BUNDLE), load(second, k * BUNDLE)
                store(third, (ny - k) * BUNDLE, conjugate(a - times_i(b)))
                store(third, k * BUNDLE, a + times_i(b))
            _line(third, first, second, plan.factors_y, plan.roots_y)
            for y in range(ny):
                store(frame, y * width + x, load(first, y * BUNDLE))
