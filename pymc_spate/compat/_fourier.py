"""The real Fourier basis, in spate's order of coefficients.

The modes come in the core's order. Only the sines differ: spate puts each after its cosine.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._core.basis import Basis, make_basis
from .._core.jit import Array, Indices
from . import _arguments as check

_Scalar = TypeVar("_Scalar", bound=np.generic)


def unit_basis(n: int, n_modes: int | None = None) -> Basis:
    """Return the basis of the unit square."""
    return make_basis((n, n), (1 / n, 1 / n), n_modes)


@lru_cache(maxsize=16)
def spate_order(basis: Basis) -> Indices:
    """Return where each of spate's coefficients is among the core's."""
    return np.argsort(basis.mode_of, kind="stable")


def to_core(coefs: Array, basis: Basis) -> Array:
    """Reorder the last axis from spate's order to the core's."""
    result = np.empty(coefs.shape)
    result[..., spate_order(basis)] = coefs
    return result


def to_spate(coefs: NDArray[_Scalar], basis: Basis) -> NDArray[_Scalar]:
    """Reorder the last axis from the core's order to spate's."""
    return coefs.take(spate_order(basis), axis=-1)


def cosines(basis: Basis) -> Indices:
    """Return ``indCos``."""
    return np.arange(basis.lone.sum() + 1, basis.size, 2)


def n_functions(name: str, value: object, n: int) -> int:
    """Check a number of Fourier functions."""
    count = n * n if value is None else check.whole(name, value)
    if count > n * n:
        raise ValueError(f"{name} must be at most n * n = {n * n}, not {count}.")
    return count


def wave_matrix(wave: ArrayLike) -> Array:
    """Check the ``wave`` argument."""
    values = check.array("wave", wave, 2)
    if len(values) != 2:
        raise ValueError(f"wave must have shape (2, NF), as from wave_numbers, not {values.shape}.")
    return values


def wave_modes(wave: ArrayLike, indCos: ArrayLike, ns: int) -> tuple[Array, int]:
    """Return each mode's wave vector, shape (2, M), and the number of lone modes."""
    values = wave_matrix(wave)
    ns = check.whole("ns", ns, 0)
    size = values.shape[1]
    pairs = check.indices("indCos", indCos, size)
    if ns + 2 * len(pairs) != size or not np.array_equal(pairs, np.arange(ns, size, 2)):
        raise ValueError(
            f"indCos and ns={ns} do not describe the {size} columns of wave. Take wave, indCos "
            "and ns from one call of spate_init."
        )
    return values[:, np.concatenate([np.arange(ns), pairs])], ns


def wave_numbers(n: int) -> dict[str, Array | Indices]:
    """Return the wavenumbers of an ``n`` by ``n`` grid on the unit square.

    Returns
    -------
    dict
        ``"wave"``, shape (2, n * n), in radians per side; and ``"indCos"``, the columns that hold
        the cosine of a pair. The first four columns have no sine.
    """
    basis = unit_basis(check.side(n))
    return {"wave": to_spate(basis.waves[:2, basis.mode_of], basis), "indCos": cosines(basis)}


def index_complex_to_real_dft(n: int) -> dict[str, Indices]:
    """Return where the real coefficients are in a flattened complex FFT of ``n`` by ``n`` cells.

    Returns
    -------
    dict
        ``"indCos"``; ``"indW"``, the position of each coefficient's mode; and ``"indWCon"``, that
        of each pair's conjugate.
    """
    n = check.side(n)
    basis = unit_basis(n)
    position = (basis.j % n) * n + basis.i % n + 1
    conjugate = (-basis.j % n) * n + -basis.i % n + 1
    return {
        "indCos": cosines(basis),
        "indW": to_spate(position[basis.mode_of], basis),
        "indWCon": conjugate[~basis.lone],
    }


def spate_init(n: int, T: int, NF: int | None = None) -> dict[str, Any]:
    """Describe the ``NF`` longest waves of an ``n`` by ``n`` grid; by default all.

    Waves as long as the last one are kept too, so there may be more than ``NF``.

    Returns
    -------
    dict
        ``"n"``, ``"T"``, ``"wave"`` and ``"indCos"`` as in `wave_numbers`, the number ``"ns"`` of
        functions without a sine, their positions ``"IndFour"`` among all, and ``"indFFT"``.
    """
    n = check.side(n)
    basis = unit_basis(n, n_functions("NF", NF, n))
    kept = np.flatnonzero(to_spate(basis.kept[basis.mode_of], basis))
    return {
        "n": n,
        "T": check.whole("T", T),
        "wave": wave_numbers(n)["wave"][:, kept],
        "indCos": cosines(basis.reduced),
        "ns": int(basis.reduced.lone.sum()),
        "IndFour": kept + 1,
        "indFFT": index_complex_to_real_dft(n),
    }


def get_real_dft_mat(
    wave: ArrayLike, indCos: ArrayLike, ns: int = 4, n: int | None = None
) -> Array:
    """Return the matrix, shape (n * n, NF), that turns coefficients into a field.

    ``wave``, ``indCos`` and ``ns`` come from `spate_init`. ``n`` must be given.
    """
    n = check.side(n)
    modes, ns = wave_modes(wave, indCos, ns)
    i, j = cycles = np.round(modes / (2 * np.pi)).astype(np.int64)
    basis = Basis((n, n), (1 / n, 1 / n), i, j, np.ones(len(i), dtype=bool))
    if not np.allclose(2 * np.pi * cycles, modes) or (basis.lone != (np.arange(len(i)) < ns)).any():
        raise ValueError(f"wave is not of a grid with n={n}. Take it from spate_init({n}, T).")
    y, x = np.divmod(np.arange(n * n), n)
    return to_spate(basis.at(x / n, y / n), basis)


def frames(name: str, w: ArrayLike | None, T: int, size: int) -> Array:
    """Return a T x size matrix, from one or from a vector that is stacked time after time."""
    values = check.array(name, w, gaps=True)
    if values.shape not in ((T, size), (T * size,)):
        raise ValueError(
            f"{name} must be a matrix of shape {(T, size)} or a vector of length {T * size}, but "
            f"has shape {values.shape}. Check n and T."
        )
    if np.isnan(values).any():
        raise ValueError(f"{name} has missing values. Fill them, or fit with spate_mcmc.")
    return values.reshape(T, size)


def real_fft(w: ArrayLike, n: int, inv: bool = True, indFFT: object = None) -> Array:
    """Turn a field of length n * n into its coefficients, or back if ``inv`` is false.

    ``indFFT`` only saves R some work, and is not needed here.
    """
    return real_fft_TS(check.vector("w", w, check.side(n) ** 2, gaps=True), n, 1, inv)


def real_fft_TS(w: ArrayLike, n: int, T: int, inv: bool = True, indFFT: object = None) -> Array:
    """Apply `real_fft` at each time of a (T, n * n) matrix or stacked vector; the shape stays."""
    n, T = check.side(n), check.whole("T", T)
    basis = unit_basis(n)
    values = frames("w", w, T, n * n)
    if inv:
        return to_spate(basis.analyse(values.reshape(T, n, n)), basis).reshape(np.shape(w))
    return basis.synthesise(to_core(values, basis)).reshape(np.shape(w))
