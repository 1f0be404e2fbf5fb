"""Each point's nearest among those before it. SciPy's tree cannot leave out the later ones."""

import math

import numpy as np

from ..jit import Array, inlined, inner_kernel, kernel
from .covariance import Rows

_LEAF = 16


@inner_kernel
def _split(keys: Array, rows: Rows, middle: int) -> None:
    """Move the rows whose keys are least to before the middle."""
    low, high = 0, len(rows) - 1
    while low < high:
        pivot, i, j = keys[rows[middle]], low, high
        while i <= j:
            while keys[rows[i]] < pivot:
                i += 1
            while pivot < keys[rows[j]]:
                j -= 1
            if i <= j:
                rows[i], rows[j] = rows[j], rows[i]
                i, j = i + 1, j - 1
        low, high = (i if j < middle else low), (j if middle < i else high)


@kernel
def _build(where: Array, rows: Rows) -> tuple[Array, Rows]:
    """Order rows as a k-d tree. Return each node's box, and its range and first row.

    The children of node ``n`` are ``2n`` and ``2n + 1``, and the root is 1.
    """
    count = 2 << max(math.ceil(math.log2(len(rows) / _LEAF)), 0)
    boxes, spans = np.empty((count, 2, 3)), np.zeros((count, 3), np.int32)
    spans[1, 1] = len(rows)
    for node in range(1, count):
        start, end, widest, width = spans[node, 0], spans[node, 1], 0, 0.0
        members = rows[start:end]
        spans[node, 2] = members.min()
        for axis in range(3):
            low, high = np.inf, -np.inf
            for row in members:
                low, high = min(low, where[axis, row]), max(high, where[axis, row])
            boxes[node, 0, axis], boxes[node, 1, axis] = low, high
            if high - low > width:
                widest, width = axis, high - low
        if 2 * node < count:
            half = len(members) // 2
            _split(where[widest], members, half)
            spans[2 * node, 0], spans[2 * node, 1] = start, start + half
            spans[2 * node + 1, 0], spans[2 * node + 1, 1] = start + half, end
    return boxes, spans


@inlined
def _gap(boxes: Array, node: int, point: tuple[float, float, float]) -> float:
    total = 0.0
    for axis in range(3):
        at = point[axis]
        total += max(boxes[node, 0, axis] - at, at - boxes[node, 1, axis], 0.0) ** 2
    return np.float32(total)  # type: ignore[return-value]


@kernel
def nearest_before(where: Array, among: Rows, wanted: Rows, count: int) -> Rows:
    """Return so many of the earlier rows ``among`` for each ``wanted`` one, or else -1.

    ``where`` has shape (3, n). Distances are rounded and ties go to the later row, so that a
    network of stations gives the same answer at each time.
    """
    found, rows = np.full((len(wanted), count), -1, np.int32), among.copy()
    if not len(rows):
        return found
    boxes, spans = _build(where, rows)
    x, y, z = where[0][rows], where[1][rows], where[2][rows]
    distances, stack = np.empty(count), np.empty(80, np.int64)
    for i, row in enumerate(wanted):
        point, depth, size, worst = (where[0, row], where[1, row], where[2, row]), 1, 0, np.inf
        stack[0] = 1
        while depth:
            depth -= 1
            node = stack[depth]
            if spans[node, 2] >= row or _gap(boxes, node, point) > worst:
                continue
            if 2 * node < len(boxes):
                is_right = _gap(boxes, 2 * node + 1, point) < _gap(boxes, 2 * node, point)
                stack[depth], stack[depth + 1] = 2 * node + 1 - is_right, 2 * node + is_right
                depth += 2
                continue
            for at in range(spans[node, 0], spans[node, 1]):
                exact = (x[at] - point[0]) ** 2 + (y[at] - point[1]) ** 2 + (z[at] - point[2]) ** 2
                distance = np.float32(exact) * (1.0 - 1e-15 * rows[at])
                if rows[at] >= row or (size == count and distance >= distances[-1]):
                    continue
                slot, size = min(size, count - 1), min(size + 1, count)
                while slot and distances[slot - 1] > distance:
                    distances[slot], found[i, slot] = distances[slot - 1], found[i, slot - 1]
                    slot -= 1
                distances[slot], found[i, slot] = distance, rows[at]
                if size == count:
                    worst = distances[-1] * (1.0 + 2e-15 * where.shape[1])
    return found
