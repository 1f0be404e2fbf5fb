"""Check standard normal draws against a density by importance weights, and resample if need be.

Where the weights are uneven, further draws come from Gaussians that are fitted to the weighted ones
so far, and all are weighed as one mixture (adaptive multiple importance sampling: Cornuet, Marin,
Mira and Robert, 2012).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from .._core.jit import Array
from .._versions import pareto_k

FAIR_EFFICIENCY = 0.3  # with which the draws are left as they are
_ENOUGH = 50  # effective draws
_WIDER = 1.3  # times the variance, for a proposal to cover the tails


@dataclass(frozen=True)
class Resampled:
    """One of some equally likely ``points``, drawn in toward their mean and blurred."""

    points: Array
    blur: float  # the standard deviation of the blur, which is larger where the points are few

    def draw(self, normals: Array) -> Array:
        """Return the draws that some normals give. The last of each row picks the point."""
        which = (special.ndtr(normals[:, -1]) * len(self.points)).astype(int)
        picked, mean = self.points[which.clip(max=len(self.points) - 1)], self.points.mean(axis=0)
        return mean + math.sqrt(1 - self.blur**2) * (picked - mean) + self.blur * normals[:, :-1]


def _effective(logs: Array) -> float:
    return float(1 / np.square(special.softmax(logs)).sum())


def _proposal(draws: Array, logs: Array) -> tuple[Array, Array]:
    """Return a mean and a covariance. The weights are flattened until enough draws count."""
    size = draws.shape[1]
    while _effective(logs) < min(2 * size, len(logs) / 4):
        logs = 0.8 * logs
    weights, count = special.softmax(logs), _effective(logs)
    mean = weights @ draws
    covariance = (draws - mean).T * weights @ (draws - mean)
    trust = count / (count + 2 * size)
    spreads = np.diag(np.maximum(covariance.diagonal(), 0.8))
    return mean, _WIDER * (trust * covariance + (1 - trust) * spreads)


def weighed(
    log_density: Callable[[Array], Array],
    size: int,
    first: int,
    most: int,
    rng: np.random.Generator,
) -> tuple[Resampled | None, dict[str, float]]:
    """Weigh the ``first`` so many draws, and up to the ``most`` if their efficiency is poor.

    Returns what is to be drawn in place of standard normals, if anything, and the weights' figures.
    """
    proposals = [stats.multivariate_normal(np.zeros(size))]
    draws, targets = np.empty((0, size)), np.empty(0)
    while True:
        new = proposals[-1].rvs(first, random_state=rng).reshape(first, size)
        draws, targets = np.vstack([draws, new]), np.r_[targets, log_density(new)]
        if not np.isfinite(targets).any():
            return None, {"pareto_k": math.inf, "efficiency": 0.0, "mc_error": math.inf}
        logs = targets - special.logsumexp([one.logpdf(draws) for one in proposals], axis=0)
        logs = np.maximum(logs - logs.max(), -700.0)
        is_fair = len(proposals) == 1 and _effective(logs) >= FAIR_EFFICIENCY * first
        if is_fair or _effective(_truncated(logs)) >= _ENOUGH or len(draws) + first > most:
            break
        proposals.append(stats.multivariate_normal(*_proposal(draws, logs)))
    k = pareto_k(logs) if np.ptp(logs) > 1e-4 else 0.0  # equal weights have no tail to fit
    figures = {"pareto_k": k, "efficiency": _effective(logs) / len(logs)}
    if is_fair:
        return None, figures
    count = _effective(logs := _truncated(logs))
    edges = special.softmax(logs).cumsum()
    points = draws[np.searchsorted(edges, (np.arange(4 * _ENOUGH) + 0.5) / (4 * _ENOUGH))]
    blur = math.sqrt(size / (size + 2 * count))
    return Resampled(points, blur), figures | {"resampled": len(draws), "mc_error": count**-0.5}


def _truncated(logs: Array) -> Array:
    """Cap the weights at their mean times the root of their number (Ionides, 2008)."""
    return np.minimum(logs, special.logsumexp(logs) - 0.5 * math.log(len(logs)))
