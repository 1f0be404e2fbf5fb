"""Hamiltonian updates of whitened latent variables, which are many and nearly standard normal.

As in `hmc`, the steps turn a unit Gaussian exactly. So their size is limited only by how far the
variables are from one.
"""

import math
from typing import NamedTuple

import numpy as np

from .._core.jit import Array
from .optimise import LogDensity

_MOST_STEPS = 60


class Trajectory(NamedTuple):
    """Up to so many ``steps``, of about the size ``step``."""

    step: float = 0.5
    steps: int = 0

    def follow(
        self, density: LogDensity, start: Array, rng: np.random.Generator, is_rough: bool = False
    ) -> tuple[Array, float]:
        """Return the next point, and the error in energy.

        A rough trajectory is only for tuning: its end is taken unless it went astray.
        """
        # One in ten has short steps, in case the parameters are far from those that set the size.
        scale = rng.uniform(0.8, 1.2)
        if rng.random() < 0.1 and not is_rough:
            scale *= 0.25
        step = self.step * scale
        kick, drift = math.tan(step / 2), math.sin(step)
        momentum, moved = rng.standard_normal(len(start)), start.copy()
        with np.errstate(all="ignore"):
            logp, gradient = density(moved)
            energy = 0.5 * momentum @ momentum - logp
            for _ in range(rng.integers((self.steps + 1) // 2, self.steps + 1)):
                momentum += kick * gradient
                moved += drift * momentum
                logp, gradient = density(moved)
                momentum += kick * gradient
            error = float(np.nan_to_num(0.5 * momentum @ momentum - logp - energy, nan=np.inf))
        most = 10 + len(start) / 100 if is_rough else rng.standard_exponential()
        return moved if error < most else start, error

    def tuned(
        self,
        density: LogDensity,
        whitened: Array,
        length: float,
        rounds: int,
        rng: np.random.Generator,
    ) -> tuple["Trajectory", Array]:
        """Return a trajectory of some length whose steps suit a density, and a settled point."""

        def with_step(step: float) -> Trajectory:
            return Trajectory(step, min(math.ceil(length / step), _MOST_STEPS))

        trajectory = with_step(self.step)
        for round_ in range(rounds):
            whitened, error = trajectory.follow(density, whitened, rng, is_rough=True)
            # The error grows with the square of the step, and one of 0.3 is seldom rejected.
            change = np.clip(-0.5 * math.log(4 * abs(error) + 1e-9), -1.0, 0.5)
            step = trajectory.step * math.exp(change / (1 + round_ / 2))
            trajectory = with_step(min(step, length / 3))
        step = min(trajectory.step, length / trajectory.steps)
        return with_step(trajectory.step)._replace(step=step), whitened
