"""What is approximate about a fit, in figures and in words."""

from collections.abc import Iterator, Mapping

from .._inference.laplace import GaussianSampler
from .._inference.mcmc import Chains
from .summary import ConvergenceWarning

MOST_PARETO_K = 0.7
# Nearly equal weights can have a tail of any shape, so a high k counts only below the first share.
# Below the second, the weights are too few to show their tail.
_FAIR_EFFICIENCY, _LEAST_EFFICIENCY = 0.5, 0.1


def approximation_of(run: Chains) -> dict[str, float]:
    """Return `Fit.approximation`."""
    sampler = run.sampler
    own = sampler.check if isinstance(sampler, GaussianSampler) else {}
    return sampler.model.support.approximation | own


def in_words(figures: Mapping[str, float]) -> Iterator[str]:
    """Yield a line for each approximation."""
    if "neighbours" in figures:
        yield (
            f"each row is conditioned on {figures['neighbours']} neighbours, about "
            f"{figures['divergence']:.1g} nats a row from the exact likelihood"
        )
    if "pareto_k" in figures:
        yield (
            f"the posterior is a Gaussian at the mode (Laplace), with Pareto k "
            f"{figures['pareto_k']:.2f} and an efficiency of {figures['efficiency']:.0%}"
        )


def doubts_of_gaussian(figures: Mapping[str, float]) -> Iterator[ConvergenceWarning]:
    """Yield a warning if the posterior is far from the Laplace method's Gaussian."""
    k, efficiency = figures.get("pareto_k", 0.0), figures.get("efficiency", 1.0)
    if efficiency < (_LEAST_EFFICIENCY if k <= MOST_PARETO_K else _FAIR_EFFICIENCY):
        yield ConvergenceWarning(
            f"The posterior is not close to a Gaussian: Pareto k is {k:.2f} (should be below "
            f"{MOST_PARETO_K}), and the efficiency is {efficiency:.0%} (should be over "
            f"{_LEAST_EFFICIENCY:.0%}). Do not rely on the parameters' intervals; predictions "
            "suffer less. Use method='mcmc', or fix what the data cannot determine."
        )
