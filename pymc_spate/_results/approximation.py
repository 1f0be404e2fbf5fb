"""What is approximate about a fit, in figures and in words."""

from collections.abc import Iterator, Mapping

from .._inference.laplace import GaussianSampler
from .._inference.mcmc import Chains
from .summary import ConvergenceWarning

_MOST_ERROR = 0.3  # of the mean, in posterior standard deviations


def approximation_of(run: Chains) -> dict[str, float]:
    """Return `Fit.approximation`."""
    sampler = run.sampler
    check = sampler.check if isinstance(sampler, GaussianSampler) else {}
    return run.model.solver.approximation | check


def in_words(figures: Mapping[str, float]) -> Iterator[str]:
    """Yield a line for each approximation."""
    if "neighbours" in figures:
        yield (
            f"Vecchia: each row is conditioned on {figures['neighbours']} neighbours, about "
            f"{figures['divergence']:.1g} nats a row from the exact likelihood"
        )
    if "run_length" in figures:
        yield (
            "the frames are interpolated along the velocity field, which is then taken as known, "
            f"in independent runs of {figures['run_length']:g} steps"
        )
    if "pareto_k" in figures:
        mended = f"checked by importance weights, with an efficiency of {figures['efficiency']:.0%}"
        if "resampled" in figures:
            mended = (
                f"resampled by {figures['resampled']:g} importance weights, to within about "
                f"{figures['mc_error']:.2f} standard deviations"
            )
        yield f"the posterior is a Gaussian (Laplace), skewed and {mended}"


def laplace_warnings(run: Chains) -> Iterator[ConvergenceWarning]:
    """Yield a warning if the Laplace method's Gaussian was poor, and could not be mended."""
    figures = approximation_of(run)
    if "pareto_k" in figures and (error := figures.get("mc_error", 0.0)) > _MOST_ERROR:
        yield ConvergenceWarning(
            "The posterior is too far from a Gaussian for the Laplace method to mend: its means "
            f"may be off by {error:.2f} standard deviations (should be below {_MOST_ERROR}). Do "
            "not rely on the parameters' intervals; predictions suffer less. Use method='mcmc', or "
            "fix what the data cannot determine."
        )
