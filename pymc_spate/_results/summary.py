"""Draws as a table with units, and as warnings in plain words."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._core.jit import Array, Mask
from .._inference import mixing
from .._inference.mcmc import Chains
from .._model.model import Model

MAX_R_HAT, LEAST_ESS = 1.05, 100


class ConvergenceWarning(UserWarning):
    """The draws may not represent the posterior."""


def summarise(model: Model, draws: Array) -> pd.DataFrame:
    """Return the table of `Fit.summary`."""
    spec, columns, rows = model.spec, mixing.columns(model, draws), {}
    quantities = {str(entry): (columns[str(entry)], entry.unit) for entry in spec.entries}
    of_parameters = {label: columns[label] for label in spec.labels[: len(spec.parameters)]}
    for term in spec.terms:
        quantities |= term.derived(of_parameters, model.solver)
    for name, (values, unit) in quantities.items():
        constant = (values == values.flat[0]).all()
        quantiles = [values.flat[0]] * 3 if constant else np.quantile(values, [0.025, 0.5, 0.975])
        mean, sd = (values.flat[0], 0.0) if constant else (values.mean(), values.std())
        ess, r_hat = mixing.mixing(values)
        rows[name] = (
            mean,
            sd,
            *quantiles,
            np.round(ess),
            np.round(r_hat, 3),
            spec.observed.unit(unit),
        )
    names = ["mean", "sd", "q2.5", "median", "q97.5", "ess_bulk", "r_hat", "unit"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=names)


def _listed(model: Model, labels: list[str]) -> str:
    """Join labels for a message. A random term is named once, and not for each level."""
    term_of = {str(entry): entry.name for entry in model.spec.effects}
    return ", ".join(dict.fromkeys(term_of.get(label, label) for label in labels))


def convergence_warnings(
    model: Model, draws: Array, diverging: Mask
) -> Iterator[ConvergenceWarning]:
    """Yield a warning if the chains disagree, are too short, or often went astray."""
    each = mixing.of_free(model, draws)
    if poor := [name for name, (n, r) in each.items() if not (n >= LEAST_ESS and r <= MAX_R_HAT)]:
        ess, r_hat = np.array([each[name] for name in poor]).T
        yield ConvergenceWarning(
            f"The chains have not converged for {_listed(model, poor)}: R-hat is up to "
            f"{r_hat.max():.3f} (should be below {MAX_R_HAT}), and there are as few as "
            f"{ess.min():.0f} effective draws (should be over {LEAST_ESS}). Do not rely on these "
            "estimates yet. Draw more with fit.extend(), or fix what the data cannot determine."
        )
    if np.mean(diverging) > 0.01:
        yield ConvergenceWarning(
            f"{np.mean(diverging):.0%} of the sampler's trajectories went astray, so part of the "
            "posterior may be missed. The data probably says little about some parameter: fix it, "
            "or give it a narrower prior."
        )


def is_cut_short(run: Chains, draws: int, ess: int | None) -> bool:
    """Say whether chains stopped before they had either the draws or the ``ess`` asked for."""
    if run.draws.shape[1] >= draws:
        return False
    return ess is None or bool(mixing.lacking(run.model, run.draws, ess))


def ess_warnings(model: Model, draws: Array, ess: int | None) -> Iterator[ConvergenceWarning]:
    """Yield a warning if the chains ended short of the effective draws that were asked for."""
    if ess is not None and (names := mixing.lacking(model, draws, ess)):
        yield ConvergenceWarning(
            f"After {draws.shape[1]} draws per chain, {_listed(model, names)} lack ess={ess} or "
            f"an R-hat below {mixing.GOOD_R_HAT}. Allow more draws, or continue with fit.extend()."
        )
