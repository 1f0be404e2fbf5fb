"""The exact log density of each time given the earlier ones, where values are missing."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._core import memory
from .._core.jit import Array, Mask
from .._core.likelihood import LowRankGaussian, LowRankLikelihood, Static
from .._core.orders import order_of
from .base import Gaussian, Positions
from .dynamics import StateSpace
from .kalman import KalmanFactor, KalmanSolver, filter_of

_MOST_WORK = 1e12  # multiplications: a minute or two
_INSTEAD = "Or score forecasts of held-out times, as checks.rolling_origin does for any fit."


def low_rank_terms(
    solver: KalmanSolver, positions: Positions, count: int, chains: int
) -> Callable[[Gaussian, Array], Array]:
    """As `Solver.log_prob_by_time`, by the low-rank filter at the data's positions."""
    seen, kept = solver.observations.seen, solver.basis.kept
    seen, basis = seen.reshape(len(seen), -1), solver.basis.reduced
    n_parts = solver.field.order + (1 if solver.field.static else 0)
    _check_cost(seen, basis.size * n_parts, count, chains)
    spde = replace(solver.likelihood.spde, basis=basis)
    likelihood = LowRankLikelihood.of(spde, basis.at(*positions), seen)
    design = likelihood.network.design.repeat(n_parts, axis=-1)
    likelihood = replace(likelihood, network=likelihood.network._replace(design=design))

    def terms(factor: Gaussian, residuals: Array) -> Array:
        assert isinstance(factor, KalmanFactor)
        dynamics, rows, tau2, static = factor.state_space
        parts = _first_order_parts(dynamics[..., kept], None if static is None else static[kept])
        stacked = np.stack(parts, axis=-1).reshape(len(dynamics), 3, -1)
        space = StateSpace(np.ascontiguousarray(stacked), rows, tau2, None)
        gaussian = filter_of(likelihood, space)
        assert isinstance(gaussian, LowRankGaussian)
        return gaussian.solve(np.where(seen, residuals.reshape(seen.shape), 0.0))[0]

    return terms


def _first_order_parts(dynamics: Array, static: Static) -> list[Array]:
    """Return first-order dynamics, as the filter takes, whose covariances add up to these.

    The second order's covariance is a slow decay less a fast one. The filter allows a negative
    variance, since it factorises only the covariance of the data.
    """
    parts = [dynamics]
    if order_of(dynamics) == 2:
        g, b, (p11, p12) = dynamics[:, :2], dynamics[:, 5:], dynamics[0, 2:4]
        parts = [_stationary(g, p11 + p12), _stationary(g * (1 - b), -p12)]
    if static is not None:  # drawn once, and never changed
        still = np.zeros((len(dynamics), 2, len(static)))
        still[1:, 0] = 1.0
        parts.append(_stationary(still, static))
    return parts


def _stationary(g: Array, variance: Array) -> Array:
    return np.concatenate([g, variance * (1 - (g**2).sum(axis=1, keepdims=True))], axis=1)


def _check_cost(seen: Mask, size: int, count: int, chains: int) -> None:
    n_times, n_places = seen.shape
    rank, patterns = min(n_places, size), len({row.tobytes() for row in seen})
    memory.require(
        8.0 * (n_times * (size + rank) ** 2 + patterns * rank * (n_places + size)),
        f"The exact likelihood of {n_places} places and {size} basis functions",
        f"A grid without gaps, fitted with padding=0, needs next to none. {_INSTEAD}",
    )
    work = n_times * rank * (1.5 * size**2 + 2 * size * rank + rank**2)
    check_work("Exact terms need the low-rank filter here, and so", work, count, chains)


def check_work(opening: str, work: float, count: int, chains: int) -> None:
    """Refuse ``count`` draws in some chains, if each takes so many multiplications."""
    if count * work > _MOST_WORK:
        raise ValueError(
            f"{opening} roughly {count * work / 6e11:.0f} minutes for {count} draws. Pass draws= "
            "to say how many of each chain to use, such as "
            f"draws={max(math.floor(_MOST_WORK / work / chains), 1)}. {_INSTEAD}"
        )
