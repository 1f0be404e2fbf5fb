"""How far the Vecchia approximation is from the exact likelihood, and the neighbours it needs."""

import numpy as np
from scipy.linalg import cholesky

from ..jit import Array
from .covariance import Covariance, Points, Rows, Terms, of_pairs
from .likelihood import VecchiaLikelihood, span
from .neighbours import candidates, most_correlated

# In nats for each row. At this level, a row's mean given its neighbours is typically 0.2 standard
# deviations from that given all earlier rows, and its standard deviation is 2% too large.
_SMALL_DIVERGENCE = 0.02
# Beyond this, a fit warns. It is enough for a latent field, as the data's noise hides most of it.
MOST_DIVERGENCE = 0.05
_MOST_NEIGHBOURS = 81  # that are chosen unasked
_SAMPLE = 48
_CORRELATED = 100
_POOL_SIZE = 24


def _log_sds(terms: Terms, points: Points, row: int, near: Rows, far: Rows) -> tuple[float, float]:
    """Return the logarithm of a row's sd given some ``near`` rows, and given ``far`` ones too."""
    rows = np.concatenate([near, far, [row]]).astype(np.int32)
    lower = np.tril_indices(len(rows))
    values = np.empty(len(lower[0]))
    matrix = np.zeros((len(rows), len(rows)))
    of_pairs(terms, points, rows[lower[0]], rows[lower[1]], values)
    matrix[lower] = values
    # The table's error adds up over so many rows. The floor is below the noise, and above that.
    matrix += terms.floor * np.eye(len(rows))
    squares = cholesky(matrix, lower=True, check_finite=False)[-1] ** 2
    return np.log(squares[len(near) :].sum()) / 2, np.log(squares[-1]) / 2


def divergence(likelihood: VecchiaLikelihood, theta: Array) -> float:
    """Estimate the Kullback-Leibler divergence from the exact Gaussian, in nats for each row.

    It is the mean logarithm of how much wider a row's distribution is given its neighbours than
    given all earlier rows. A sample stands for the rows. Some hundreds stand for the earlier ones,
    of which the most correlated are found by brute force, and not by the search for neighbours.
    """
    points = likelihood.points
    members = likelihood.blocks.members
    terms = Covariance(theta, static=not likelihood.rule.apart).terms
    sample = members[np.random.default_rng(0).permutation(len(members))[:_SAMPLE]]
    every = span(0, len(points.x))
    wanted = sample[:, -1].copy()
    pools = candidates(terms, points, every, wanted, max(_POOL_SIZE, likelihood.rule.count))
    losses = []
    for row, block, pool in zip(wanted, sample, pools, strict=True):
        near = block[block != row]
        others = np.union1d(
            pool[pool >= 0], most_correlated(terms, points, every, row, _CORRELATED)
        )
        try:
            given_near, given_all = _log_sds(terms, points, row, near, np.setdiff1d(others, near))
        except np.linalg.LinAlgError:  # a field so smooth that the others fix the row
            continue
        losses.append(given_near - given_all)
    return float(np.mean(losses)) if losses else 0.0


def more_neighbours(count: int, found: float, is_latent: bool) -> int | None:
    """Return the next number of neighbours to try, unless the divergence ``found`` is small."""
    most = MOST_DIVERGENCE if is_latent else _SMALL_DIVERGENCE
    return count * 3 // 2 if found > most and count < _MOST_NEIGHBOURS else None
