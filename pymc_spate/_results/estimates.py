"""The result of `fit_mle`."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from .._core.spectrum import ALPHA
from .._data.notices import warn
from .._inference.mle import Maximum
from .._inference.optimise import whitening
from .._model.hurdle import about
from .._model.model import Model
from .._model.terms.field import unwrapped
from .approximation import in_words
from .summary import ConvergenceWarning


@dataclass(frozen=True)
class MLEFit:
    """Maximum-likelihood estimates, in the units of `Fit`.

    Attributes
    ----------
    estimates, standard_errors, units : Series
        By parameter. Standard errors come from the observed information, and are zero if fixed.
    covariance : DataFrame
        Of the estimates.
    loglik : float
        The maximum. It is NaN if there are latent variables, since the likelihood is then an
        integral. Those are imputed cells, random effects, and the field under a non-Gaussian
        family.
    exact : bool
        False if there are latent variables. The estimates then carry ``monte_carlo_errors``.
    monte_carlo_errors : Series
        Zero when exact.
    approximation : dict
        How close the likelihood is to the model's, as in `Fit.approximation`.
    """

    estimates: pd.Series
    standard_errors: pd.Series
    units: pd.Series
    covariance: pd.DataFrame
    loglik: float
    exact: bool
    monte_carlo_errors: pd.Series
    approximation: dict[str, float] = field(default_factory=dict)

    def summary(self) -> pd.DataFrame:
        """Return the estimates, their errors and their units as one table."""
        columns = {"estimate": self.estimates, "se": self.standard_errors}
        columns |= {} if self.exact else {"monte_carlo_error": self.monte_carlo_errors}
        return pd.DataFrame(columns | {"unit": self.units})

    def __repr__(self) -> str:
        head = f"log-likelihood {self.loglik:.6f}" if self.exact else "by Monte Carlo"
        head += "".join(f"\n  approximate: {words}" for words in in_words(self.approximation))
        return f"Maximum likelihood, {head}\n{self.summary().to_string()}"


def estimates_at(model: Model, maximum: Maximum) -> MLEFit:
    """Carry a maximum over to the natural parameters."""
    (natural, _), (slopes, _), _, _ = model.coordinates.evaluate(maximum.z)
    if ALPHA in model.coordinates.free:
        natural[ALPHA] = unwrapped(natural[ALPHA : ALPHA + 1], np.pi, -np.pi / 4)[0]
    names, factor = [*map(str, model.spec.parameters)], whitening(maximum.information)
    spread = slopes.T @ factor @ factor.T
    covariance = spread @ slopes
    # Where the likelihood is flat or a parameter is at its bound, there is no standard error.
    strengths, directions = np.linalg.eigh(factor.T @ maximum.information @ factor)
    loose = np.square(slopes.T @ factor @ directions[:, strengths < 0.9]).sum(axis=1)
    unknown = loose > 0.3 * np.diag(covariance)
    covariance[unknown], covariance[:, unknown] = np.nan, np.nan
    problems: list[UserWarning] = [*model.solver.shortfalls(natural)]
    if unknown.any():
        message = (
            f"The likelihood has no clear maximum in {np.array(names)[unknown].tolist()}, so they "
            "have no standard error. Fix them, or use fit, whose priors settle this."
        )
        problems.insert(0, ConvergenceWarning(message))
    for problem in problems:
        warn(about(model.spec.observed.name, problem), type(problem))

    observed = model.spec.observed
    names = [observed.prefix + name for name in names]
    figures = {observed.prefix + name: x for name, x in model.solver.approximation.items()}
    return MLEFit(
        estimates=pd.Series(natural, names),
        standard_errors=pd.Series(np.sqrt(np.diag(covariance)), names),
        units=pd.Series([observed.unit(entry.unit) for entry in model.spec.parameters], names),
        covariance=pd.DataFrame(covariance, names, names),
        loglik=maximum.loglik,
        exact=not model.has_latent,
        monte_carlo_errors=pd.Series(np.sqrt(np.diag(spread @ maximum.noise @ spread.T)), names),
        approximation=figures,
    )


def joined_estimates(fits: Sequence[MLEFit]) -> MLEFit:
    """Return the estimates of independent observation sets as one table."""
    names = [name for fit in fits for name in fit.estimates.index]
    return MLEFit(
        estimates=pd.concat([fit.estimates for fit in fits]),
        standard_errors=pd.concat([fit.standard_errors for fit in fits]),
        units=pd.concat([fit.units for fit in fits]),
        covariance=pd.DataFrame(block_diag(*(fit.covariance for fit in fits)), names, names),
        loglik=sum(fit.loglik for fit in fits),
        exact=all(fit.exact for fit in fits),
        monte_carlo_errors=pd.concat([fit.monte_carlo_errors for fit in fits]),
        approximation={name: x for fit in fits for name, x in fit.approximation.items()},
    )
