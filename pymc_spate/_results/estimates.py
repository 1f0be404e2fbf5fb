"""The result of `fit_mle`."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from .._core.spectrum import ALPHA
from .._data.notices import warn
from .._inference.mle import Maximum
from .._inference.optimise import whitening
from .._model.hurdle import PREFIX, about
from .._model.model import Model
from .._model.parts import unwrapped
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
        The maximum. It is NaN if cells were imputed, since the likelihood is then an integral.
    exact : bool
        False if cells were imputed. The estimates then carry ``monte_carlo_errors``.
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


def estimates_at(model: Model, maximum: Maximum, part: str | None = None) -> MLEFit:
    """Carry a maximum over to the natural parameters. Warnings name any ``part`` of a hurdle."""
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
    doubts: list[UserWarning] = [*model.shortfalls(natural)]
    if unknown.any():
        message = (
            f"The likelihood has no clear maximum in {np.array(names)[unknown].tolist()}, so they "
            "have no standard error. Fix them, or use fit, whose priors settle this."
        )
        doubts.insert(0, ConvergenceWarning(message))
    for doubt in doubts:
        warn(about(part, doubt) if part else str(doubt), type(doubt))
    matrices = covariance, spread @ maximum.noise @ spread.T
    se, noise = (pd.Series(np.sqrt(np.diag(matrix)), names) for matrix in matrices)
    units = pd.Series([model.spec.unit(own.unit) for own in model.spec.parameters], names)
    estimates, table = pd.Series(natural, names), pd.DataFrame(covariance, names, names)
    rest = model.is_complete, noise, model.solver.approximation
    return MLEFit(estimates, se, units, table, maximum.loglik, *rest)


def joined_estimates(presence: MLEFit, amount: MLEFit) -> MLEFit:
    """Return the estimates of a hurdle's independent parts as one table."""
    columns = {
        name: pd.concat([getattr(presence, name).add_prefix(PREFIX), getattr(amount, name)])
        for name in ("estimates", "standard_errors", "units", "monte_carlo_errors")
    }
    names, blocks = columns["estimates"].index, block_diag(presence.covariance, amount.covariance)
    figures = {PREFIX + name: own for name, own in presence.approximation.items()}
    return MLEFit(
        **columns,
        covariance=pd.DataFrame(blocks, names, names),
        loglik=presence.loglik + amount.loglik,
        exact=presence.exact and amount.exact,
        approximation=figures | amount.approximation,
    )
