"""Which draws of the parameters a prediction uses, when several in a row share theirs.

Under the Vecchia approximation, new parameters cost as much as many draws do. Sharing them loses
little where the field's own spread dominates, so runs are only as long as the parameters' share of
it allows.
"""

import math

import numpy as np
from scipy import special, stats

from .._core.jit import Array, Indices

FEWEST_DISTINCT = 25
_LONGEST_RUN, _MANY_VALUES = 16, 20_000
_CANDIDATES = 12  # for each set of parameters that is chosen


def longest_run(is_summed: bool, size: int) -> int:
    """Return the most draws of so many values each that may ever share their parameters.

    A sum averages the field's own spread away, and keeps that of the parameters.
    """
    if not is_summed:
        return _LONGEST_RUN
    return _LONGEST_RUN // (2 if size > _MANY_VALUES else 4)


def run_length(by_parameters: Array, by_chance: Array, longest: int) -> int:
    """Return how many draws may share their parameters, and still be worth half of their number.

    The arguments are draws, shape (draw, ...), that differ only in their parameters, and only in
    their random numbers.
    """
    between, within = (x.var(axis=0, ddof=1).ravel() for x in (by_parameters, by_chance))
    varies = between + within > 0  # which leaves out NaN
    if not varies.any():
        return longest
    between, within = between[varies], within[varies]
    share = between.sum() / (between + within).sum()
    return longest if share * longest <= 1 else math.floor(1 / share)


def representative(thetas: Array, count: int, rng: np.random.Generator) -> Indices:
    """Return so many row numbers, whose marginal distributions are close to those of all rows.

    Each row of a random sample in turn is swapped for whichever of a few others best offsets the
    sample's errors in the mean, the variance and the skewness of the normal scores.
    """
    if count * 2 > len(thetas):
        return np.resize(rng.permutation(len(thetas)), count)
    scores = special.ndtri(stats.rankdata(thetas, axis=0) / (len(thetas) + 1))
    features = np.hstack([scores, scores**2 / 2, scores**3 / 8])
    features -= features.mean(axis=0)
    groups = np.array_split(rng.permutation(len(thetas))[: count * _CANDIDATES], count)
    chosen = np.array([group[0] for group in groups])
    error = features[chosen].sum(axis=0)
    for i, group in enumerate(groups):
        options = error - features[chosen[i]] + features[group]
        best = np.square(options).sum(axis=1).argmin()
        chosen[i], error = group[best], options[best]
    return chosen


def central(thetas: Array) -> int:
    """Return the number of the row that is nearest to the middle in all its ranks."""
    offsets = stats.rankdata(thetas, axis=0) - (len(thetas) + 1) / 2
    return int(np.square(offsets).sum(axis=1).argmin())
