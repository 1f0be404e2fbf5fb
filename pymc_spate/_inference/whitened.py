"""Hamiltonian updates of the normals that stand for a linked family's latent values.

As in `hmc`, the steps turn a unit Gaussian exactly. So their size is limited only by how far the
normals are from one.
"""

import math

import numpy as np

from .._core.jit import Array
from .optimise import Target

_MOST_STEPS = 60


def refresh(
    target: Target,
    normals: Array,
    step: float,
    count: int,
    rng: np.random.Generator,
    rough: bool = False,
) -> tuple[Array, float]:
    """Follow a trajectory of at most ``count`` steps. Return its end, and its error in energy.

    A ``rough`` one is only for tuning: its end is taken unless it went astray.
    """
    # One in ten has short steps, in case the parameters are far from those that set the size.
    step *= rng.uniform(0.8, 1.2) * (0.25 if rng.random() < 0.1 and not rough else 1.0)
    kick, drift = math.tan(step / 2), math.sin(step)
    momentum, moved = rng.standard_normal(len(normals)), normals.copy()
    with np.errstate(all="ignore"):
        logp, gradient = target(moved)
        energy = 0.5 * momentum @ momentum - logp
        for _ in range(rng.integers((count + 1) // 2, count + 1)):
            momentum += kick * gradient
            moved += drift * momentum
            logp, gradient = target(moved)
            momentum += kick * gradient
        error = float(np.nan_to_num(0.5 * momentum @ momentum - logp - energy, nan=np.inf))
    most = 10 + len(normals) / 100 if rough else rng.standard_exponential()
    return moved if error < most else normals, error


def tuned(
    target: Target,
    normals: Array,
    step: float,
    length: float,
    rounds: int,
    rng: np.random.Generator,
) -> tuple[Array, float, int]:
    """Settle the normals. Return them, and the size and number of steps that go some length."""

    def count() -> int:
        return min(math.ceil(length / step), _MOST_STEPS)

    for round_ in range(rounds):
        normals, error = refresh(target, normals, step, count(), rng, rough=True)
        # The error grows with the square of the step, and a typical one of 0.3 is seldom rejected.
        change = np.clip(-0.5 * math.log(4 * abs(error) + 1e-9), -1.0, 0.5)
        step = min(step * math.exp(change / (1 + round_ / 2)), length / 3)
    return normals, min(step, length / count()), count()
