"""Tell the user early that a fit will be long."""

import logging
import math
import time
import timeit

import numpy as np
from scipy import fft

from .._model.specification import Specification
from .._solvers import SOLVERS

LONG = 60.0  # seconds
_LOG = logging.getLogger("pymc_spate")


def _fft_seconds() -> float:
    """Return the time of an FFT here, for each value."""
    frames = np.ones((2, 128, 128))
    return min(timeit.repeat(lambda: fft.rfft2(frames), number=1, repeat=5)) / frames.size


def guessed_pace(spec: Specification) -> float:
    """Return about how many seconds an update will take, before any kernel has been compiled."""
    solver, likelihood = SOLVERS[spec.field.solver], spec.likelihood
    is_complete, is_censored = bool(likelihood.exact.all()), bool(likelihood.censored.any())
    cost = solver.relative_cost(spec.field, is_complete, is_censored)
    if not likelihood.is_gaussian:
        cost *= solver.non_gaussian_cost
    return cost * _fft_seconds() * spec.observations.seen.size


class Notice:
    """Logs an estimate of the time left, and another if that proves far too low."""

    def __init__(self, advice: str) -> None:
        self.advice, self.began, self.promised = advice, time.monotonic(), LONG

    def expect(self, left: float) -> None:
        """Take a new estimate, in seconds."""
        total = time.monotonic() - self.began + left
        if total > self.promised and left > LONG / 2:
            minutes, self.promised = math.ceil(left / 60), 2 * total
            span = f"{minutes / 60:.1f} hours" if minutes > 90 else f"{minutes} min"
            _LOG.warning("This fit will take roughly %s. %s", span, self.advice)
