"""The product of a few rows with a large matrix that is used again and again.

BLAS lays the matrix out afresh for each product, and with few rows that takes much of its time.
Here it is laid out once, in *panels* of columns that fill the vector registers.
"""

import numpy as np
from numba.core import codegen, config

from ..jit import Array, inner_kernel
from ..lanes import loader, store
from ..memory import aligned

# Those that Numba compiles for, and keeps its cache by.
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
WIDTH = 32 if "+avx512f" in _FEATURES else 16
_load = loader(WIDTH)


def whole_panels(columns: int) -> int:
    """Return the number of columns that so many are padded to."""
    return -(-columns // WIDTH) * WIDTH


def packed(matrix: Array) -> Array:
    """Return the panels of a matrix, shape (panels, rows, `WIDTH`)."""
    rows, columns = matrix.shape
    wide = np.pad(matrix, ((0, 0), (0, whole_panels(columns) - columns)))
    panels = aligned((wide.shape[1] // WIDTH, rows, WIDTH), matrix.dtype)
    panels[:] = wide.reshape(rows, -1, WIDTH).transpose(1, 0, 2)
    return panels


@inner_kernel
def multiply(rows: Array, panels: Array, out: Array, _: None, lo: int, hi: int) -> None:
    """Write the product's columns in the panels ``lo`` to ``hi``, for six rows at a time."""
    last = len(rows) - 1
    for p in range(lo, hi):
        panel = panels[p]
        for i in range(0, len(rows), 6):
            j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
            n, o = min(i + 4, last), min(i + 5, last)
            a = b = c = d = e = f = 0.0 * _load(panel, 0)
            for x in range(len(panel)):
                strip = _load(panel, x * WIDTH)
                a, b, c = a + strip * rows[i, x], b + strip * rows[j, x], c + strip * rows[k, x]
                d, e, f = d + strip * rows[m, x], e + strip * rows[n, x], f + strip * rows[o, x]
            for row, total in ((i, a), (j, b), (k, c), (m, d), (n, e), (o, f)):
                store(out[row], p * WIDTH, total)
