"""Successes among trials, or presence and absence."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import special, stats
from scipy.stats.distributions import rv_frozen

from ..._core.jit import Array, Mask
from ..parameters import Values
from .counts import Counts
from .non_gaussian import LEAST_CURVATURE, logistic


class Binomial(Counts):
    """The successes among `trials`, each of which has the log odds ``w``."""

    has_trials = True
    latent_unit = "logit"
    least_spread = 2.0
    if_fraction = (
        "Give the number of successes in place of their share, and the number of tries as trials=."
    )

    @cached_property
    def _tries(self) -> Array:
        """The trials, like ``y``."""
        return np.broadcast_to(1.0 if self.trials is None else self.trials, self.y.shape)

    @cached_property
    def _n(self) -> Array:
        """The trials, like `values`."""
        return self._tries[self.seen]

    @cached_property
    def _log_choices(self) -> Array:
        failures = special.gammaln(self._n - self.values + 1)
        return special.gammaln(self._n + 1) - failures - self.log_factorials

    def terms(self, w: Array, p: Values) -> tuple[Array, Array]:
        softplus, chance = logistic(w)
        return self.values * w - self._n * softplus, self.values - self._n * chance

    def constants(self, p: Values) -> Array:
        return self._log_choices

    def curvature(self, w: Array, p: Values) -> Array:
        return np.maximum(self._n * special.expit(w) * special.expit(-w), LEAST_CURVATURE)

    def distribution(self, w: Array, p: Values) -> rv_frozen:
        return stats.binom(self._n, special.expit(w))

    def random(self, w: Array, p: Values, trials: Array | None, rng: np.random.Generator) -> Array:
        tries = 1 if trials is None else np.rint(trials).astype(np.int64)
        return np.asarray(rng.binomial(tries, special.expit(w)), dtype=float)

    def as_pymc(self, w: Array, p: Values) -> tuple[str, Values]:
        return "Binomial", {"n": self._n.astype(np.int64), "logit_p": w}

    def to_latent(self, y: Array, p: Values) -> Array:
        """Add one trial, at the overall rate of success."""
        rate = (self.values.sum() + 0.5) / (self._n.sum() + 1)
        return special.logit((y + rate) / (self._tries + 1))

    def from_latent(self, w: Array, p: Values) -> Array:
        return special.expit(w)

    def impossible(self) -> Iterator[tuple[Mask, str, str]]:
        yield from super().impossible()
        n, whole = self._tries, "trials= must be whole numbers, from zero up, wherever data is."
        yield self.seen & ~np.isfinite(n), "no number of trials", whole
        yield self.seen & (n < 0), "a negative number of trials", whole
        yield self.seen & (n != np.floor(n)), "a fraction for its number of trials", whole
        counts = "For counts with no upper limit, use family='poisson' or 'negative_binomial'."
        if self.trials is None:
            yield self.y > 1, "a value above 1", f"Give the number of tries as trials=. {counts}"
        yield self.y > n, "more successes than trials", f"Check trials=. {counts}"

    def check(self, to_fit: bool) -> None:
        super().check(to_fit)
        if to_fit and (self.values == self._n).all():
            raise ValueError(
                "data has a success in every trial, so nothing sets its odds. Check your "
                "selection and trials=, and include the absences."
            )
