"""The two kinds of result: dicts with R's keys, which print, summarise and plot themselves."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._core.jit import Array
from .._core.spectrum import PARAMETERS
from .._results.summary import LEAST_ESS, ConvergenceWarning
from .._versions import make_idata
from . import _arguments as check
from . import _plots


def mcmc_summary(
    data: ArrayLike, probs: ArrayLike = (0.025, 0.5, 0.975), mean: bool = False
) -> pd.DataFrame | Array:
    """Return the quantiles ``probs`` of each row of a (p, Nmc) matrix, and then its ``mean``.

    The result has a row per parameter. It is a DataFrame if ``data`` is, or else an array.
    """
    draws = check.array("data", data, 2)
    levels = check.vector("probs", probs)
    if ((levels < 0) | (levels > 1)).any():
        raise ValueError(f"probs must lie between 0 and 1, not {probs!r}.")
    columns = list(np.quantile(draws, levels, axis=1))
    names = [f"{level:g} quant" for level in levels]
    if mean:
        columns.append(draws.mean(axis=1))
        names.append("mean")
    table = np.column_stack(columns)
    return pd.DataFrame(table, data.index, names) if isinstance(data, pd.DataFrame) else table


class spateSim(dict[str, Any]):
    """What `spate_sim` returns: ``xi``, ``w``, ``alpha``, ``par``, ``n`` and ``T``."""

    def summary(self) -> pd.Series:
        """Return the parameters by name."""
        return pd.Series(self["par"], check.PAR_NAMES)

    def __repr__(self) -> str:
        table = self.summary().to_frame().T.round(3).to_string(index=False)
        return f"spateSim object with T={self['T']}, n={self['n']} and parameters:\n{table}"

    def plot(self, **options: Any) -> dict[str, _plots.Figures]:
        """Call `plot_spateSim`."""
        return _plots.plot_spateSim(self, **options)


class spateMCMC(dict[str, Any]):
    """What `spate_mcmc` returns. ``spateMCMC(np.load(path))`` opens one that it saved.

    ``"Post"`` has a column per draw, burn-in included, and rows for the nine parameters, the
    covariates' coefficients and the Tobit power. ``"xiPost"``, shape (T, cells, Nsave), holds draws
    of the field on the grid with its padding, or None. ``"RWCov"`` is the random walk's last
    proposal covariance, or the one that it would learn from the draws. ``"indEst"`` lists the
    estimated rows, from 1. With ``tPred``, ``"Pred"`` has shape (len(tPred), cells, Nsave). The
    other keys are ``"BurnIn"``, ``"Padding"``, ``"nu"``, ``"DataModel"`` and ``"acceptance"``.
    """

    def __init__(self, entries: Mapping[str, Any] | None = None, /, **more: object) -> None:
        given = {"xiPost": None, **(entries or {}), **more}
        super().__init__(
            (key, value.item() if isinstance(value, np.ndarray) and not value.ndim else value)
            for key, value in given.items()
        )

    def _kept(self) -> pd.DataFrame:
        """Return the estimated rows after the burn-in."""
        kept = _plots.estimated_rows(self).iloc[:, self["BurnIn"] :]
        if not kept.shape[1]:
            raise ValueError("The run has no draws after its BurnIn. Lower it, or run for longer.")
        return kept

    def summary(self) -> pd.DataFrame:
        """Return the median and 95% interval of each estimated parameter, after the burn-in."""
        table: pd.DataFrame = mcmc_summary(self._kept(), (0.5, 0.025, 0.975))
        return table.set_axis(["Median", "2.5 %", "97.5 %"], axis=1)

    def __repr__(self) -> str:
        total, BurnIn = np.shape(self["Post"])[1], self["BurnIn"]
        if total <= BurnIn:
            return f"spateMCMC object with {total} samples, all within the burn-in of {BurnIn}"
        return (
            f"Posterior of parameters:\n{self.summary().to_string()}\n\n"
            f"Results based on {total - BurnIn} MCMC samples after a burn-in of {BurnIn} samples"
        )

    def plot(self, **options: Any) -> dict[str, _plots.Figures]:
        """Call `plot_spateMCMC`."""
        return _plots.plot_spateMCMC(self, **options)

    def to_arviz(self) -> Any:
        """Return the draws after the burn-in as one chain, under the names of `Fit.idata`."""
        Post = self["Post"][:, None, -self._kept().shape[1] :]
        dims = ("chain", "draw")
        posterior = xr.Dataset(
            {name: (dims, row) for name, row in zip(PARAMETERS, Post, strict=False)},
            {"chain": [0], "draw": np.arange(Post.shape[2])},
        )
        names = _plots.row_names(self)
        if covariates := [name for name in names[9:] if name != "lambda"]:
            posterior["beta"] = (*dims, "covariate"), np.dstack(Post[9 : 9 + len(covariates)])
            posterior.coords["covariate"] = covariates
        if "lambda" in names:
            posterior["lam"] = (dims, Post[-1])
        return make_idata({"posterior": posterior})


def print_spateSim(x: Mapping[str, Any]) -> None:
    """Print the size and parameters of a simulation, as ``print(x)`` does."""
    print(spateSim(x))


def summary_spateSim(object: Mapping[str, Any]) -> None:
    """Print the size and parameters of a simulation."""
    print_spateSim(object)


def print_spateMCMC(x: Mapping[str, Any]) -> None:
    """Print the posterior's medians and intervals, as ``print(x)`` does."""
    print(spateMCMC(x))


def warn_if_unmixed(result: spateMCMC) -> None:
    """Warn of a run that is long enough to be trusted, but has few effective draws."""
    kept = result._kept()
    if kept.shape[1] < 10 * LEAST_ESS:
        return
    sizes = {
        name: float(az.ess((row[None] - row.mean()) / row.std())) if np.ptp(row) else 1.0
        for name, row in zip(kept.index, kept.to_numpy(), strict=True)
    }
    if poor := [name for name, size in sizes.items() if not size >= LEAST_ESS]:
        warnings.warn(
            f"The chain has as few as {min(sizes.values()):.0f} effective draws of "
            f"{', '.join(poor)} (should be over {LEAST_ESS}). Raise Nmc, or leave out of indEst "
            "what the data cannot determine.",
            ConvergenceWarning,
            stacklevel=3,
        )
