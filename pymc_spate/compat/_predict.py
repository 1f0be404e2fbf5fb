"""Predictions from draws of the parameters."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._core.arguments import Seed, check_choice
from .._core.jit import Array, Indices
from .._inference.mcmc import MCMC
from .._model.priors import PriorChoice
from .._results.model_posterior import ModelPosterior
from .._results.prediction import Predictor
from . import _arguments as check
from ._call import DataArguments
from ._grid import nearest_cells
from ._survey import Survey, read_survey

_Setting = TypeVar("_Setting", str, float)


def read_draws(name: str, columns: ArrayLike, survey: Survey) -> Array:
    """Check draws of the parameters, which have the rows of ``Post``."""
    draws = check.array(name, columns, 2)
    if len(draws) != (count := len(survey.rows)) or not draws.size:
        raise ValueError(
            f"{name} has shape {draws.shape}, but this model has {count} parameters: nine, "
            "one per covariate, and lambda under SkewTobit. Give the x and DataModel of the fit."
        )
    check.checked(name, survey.thetas(draws).min(axis=0))
    if survey.tobit:
        check.positive(f"lambda in {name}", draws[-1].min())
    return draws


def _field_alone(
    draw: int, field: Array, kind: str, unobserved_variance: Array | float, rng: np.random.Generator
) -> Array:
    """Add no fixed effects and no nugget, as a `Responder`."""
    return field


def draw_field(
    survey: Survey, columns: Array, times: Indices, cells: Indices | None, rng: np.random.Generator
) -> Array:
    """Draw the field once per column of parameters; shape (time, cell, draw).

    ``cells`` are among the data's n * n. None stands for the whole grid, padding included.
    """
    thetas = survey.thetas(columns)
    domain = survey.domain
    typical = np.median(thetas, axis=0)
    fixed = dict(zip(survey.names, typical, strict=False))
    if len(survey.x):
        fixed["beta"] = typical[len(survey.names) :]
    spec = survey.specify(PriorChoice("spate"), fixed)
    sampler = MCMC(1).begin(spec, check.seed_sequence(rng), domain).sampler
    shape: tuple[int, ...] = domain.shape if cells is None else domain.inner
    offsets = None
    if cells is not None and len(cells) < survey.n:
        row, column = np.divmod(cells, survey.n)
        offsets = column * domain.spacing[1], row * domain.spacing[0]
        shape = (len(cells),)
    posterior = ModelPosterior(sampler.model, thetas, sampler.updates)
    predictor = Predictor(
        posterior,
        posterior.solver.locations(times.astype(float), shape, offsets, False),
        _field_alone,
        "latent",
        draws=np.arange(len(thetas)),
        entropy=int(rng.integers(2**63)),
    )
    draws = predictor.compute(1).reshape(len(thetas), len(times), -1)
    if cells is not None and offsets is None:
        draws = draws[..., cells]
    return np.moveaxis(draws, 0, -1)


def read_locations(
    survey: Survey, tPred: ArrayLike | None, sPred: ArrayLike | None
) -> tuple[Indices, Indices]:
    """Check the times and cells of a prediction, and that the covariates reach them."""
    times = check.indices("tPred", tPred)
    size = survey.n**2
    cells = np.arange(size) if sPred is None else check.indices("sPred", sPred, size)
    if not len(times) or not len(cells):
        raise ValueError("tPred and sPred must not be empty.")
    if len(survey.x) and (
        times.max() >= survey.x.shape[1] or np.isnan(survey.x[:, times[:, None], cells]).any()
    ):
        raise ValueError(
            "x is missing at some of the times or cells to predict. Give it the shape "
            f"(p, {max(times.max() + 1, len(survey.y))}, {size}), or predict where it is known."
        )
    return times, cells


def predict(
    survey: Survey, columns: Array, times: Indices, cells: Indices, rng: np.random.Generator
) -> Array:
    """Return the linear predictor, on the data's scale; shape (time, cell, draw)."""
    draws = draw_field(survey, columns, times, cells, rng)
    if len(survey.x):
        beta = columns[9 : 9 + len(survey.x)]
        draws += np.tensordot(survey.x[:, times[:, None], cells], beta, (0, 0))
    return np.maximum(draws, 0.0) ** columns[-1] if survey.tobit else draws


def spread_over(Post: Array, BurnIn: int, count: int) -> Array:
    """Return ``count`` columns, evenly spread over those after the burn-in."""
    return Post[:, np.linspace(BurnIn, Post.shape[1] - 1, count).round().astype(int)]


def _cells_at(
    survey: Survey, xPred: ArrayLike | None, yPred: ArrayLike | None, count: int
) -> Indices:
    x, y = check.vector("xPred", xPred, count), check.vector("yPred", yPred, count)
    points = np.column_stack([x, y])
    if np.isin(points, np.arange(1, survey.n + 1)).all():
        if survey.lengths is not None:
            warnings.warn(
                "xPred and yPred are whole numbers from 1 to n, so as in R they count the grid's "
                "columns and rows, and are not in the unit of coord. sPred is unambiguous.",
                stacklevel=3,
            )
        return (points @ (1, survey.n)).astype(np.int64) - survey.n - 1
    positions = points / (1.0 if survey.lengths is None else survey.lengths)
    if ((positions < 0) | (positions > 1)).any():
        raise ValueError(
            f"xPred and yPred lie outside the grid. Give columns and rows from 1 to {survey.n}, or "
            "positions in the unit of coord (without coord, from 0 to 1)."
        )
    return nearest_cells(positions, survey.n)


def _as_fitted(run: Mapping[str, Any], name: str, asked: _Setting, default: _Setting) -> _Setting:
    """Return a setting of the run, which the argument may repeat but not contradict."""
    fitted = np.asarray(run.get(name, asked)).item()
    if asked not in (default, fitted):
        raise ValueError(f"{name} is {asked!r}, but spateMCMC was fitted with {fitted!r}.")
    return fitted


def spate_predict(
    y: ArrayLike,
    tPred: ArrayLike,
    sPred: ArrayLike | None = None,
    xPred: ArrayLike | None = None,
    yPred: ArrayLike | None = None,
    spateMCMC: Mapping[str, Any] | None = None,
    Nsim: int = 200,
    BurnIn: int = 5,
    coord: ArrayLike | None = None,
    lengthx: float | None = None,
    lengthy: float | None = None,
    Sind: ArrayLike | None = None,
    n: int | None = None,
    IncidenceMat: bool = False,
    x: ArrayLike | None = None,
    DataModel: str = "Normal",
    DimRed: bool = False,
    NFour: int | None = None,
    seed: Seed = None,
    nu: float = 1,
    trace: bool = False,
) -> Array:
    """Draw the linear predictor, without the nugget, at past or future times.

    The linear predictor is the fixed effects plus the field. Under "SkewTobit", the draws are on
    the data's scale: ``max(0, linear predictor) ** lambda``.

    Parameters
    ----------
    y : array, shape (T, N)
        The data to condition on.
    tPred : array of int
        Times, from 1. Those beyond T are forecasts.
    sPred : array of int, optional
        Cells, from 1 to n * n, whether or not the fit was padded. By default all.
    xPred, yPred : array, optional
        Or one point per entry of ``tPred``. Whole numbers from 1 to n are columns and rows of the
        grid. Anything else is a position, in the unit of ``coord`` or on the unit square.
    spateMCMC : spateMCMC
        The result of `spate_mcmc`, which must be given. It supplies ``Padding``, and also
        ``DataModel`` and ``nu`` where those are left at their defaults.
    Nsim : int
        Number of draws. Their parameters are spread evenly over the chain after its burn-in.
    BurnIn : int
        Has no effect: the field is drawn directly.
    coord, lengthx, lengthy, Sind, n, IncidenceMat, DataModel, DimRed, NFour, nu
        As given to `spate_mcmc`.
    x : array, shape (p, T or more, N or n * n), optional
        Covariates, at the data and wherever a prediction is wanted.
    seed : int or numpy.random.Generator, optional
    trace : bool
        Whether to say what is being drawn.

    Returns
    -------
    ndarray
        Of shape (len(tPred), cells, Nsim); or (len(tPred), Nsim) for ``xPred`` and ``yPred``.
    """
    if not isinstance(spateMCMC, Mapping) or not {"Post", "BurnIn"} <= spateMCMC.keys():
        raise ValueError("spateMCMC must be the result of spate_mcmc.")
    check_choice("DataModel", DataModel, check.DATA_MODELS)
    data = DataArguments(
        y=y,
        coord=coord,
        lengthx=lengthx,
        lengthy=lengthy,
        Sind=Sind,
        n=n,
        IncidenceMat=IncidenceMat,
        x=x,
        DataModel=_as_fitted(spateMCMC, "DataModel", DataModel, "Normal"),
        DimRed=DimRed,
        NFour=NFour,
        Padding=spateMCMC.get("Padding", False),
        nu=_as_fitted(spateMCMC, "nu", nu, 1),
    )
    survey = read_survey(data)
    Post = read_draws("spateMCMC['Post']", spateMCMC["Post"], survey)
    if spateMCMC["BurnIn"] >= Post.shape[1]:
        raise ValueError("spateMCMC has no draws after its BurnIn. Lower it, or run for longer.")
    columns = spread_over(Post, int(spateMCMC["BurnIn"]), check.whole("Nsim", Nsim))
    if BurnIn != 5:
        warnings.warn("BurnIn has no effect: spate_predict draws the field directly.", stacklevel=2)
    at_points = xPred is not None or yPred is not None
    if at_points:
        if sPred is not None:
            raise ValueError("Give sPred, or xPred and yPred, not both.")
        wanted = check.indices("tPred", tPred)
        tPred, time_of = np.unique(wanted + 1, return_inverse=True)
        nearest = _cells_at(survey, xPred, yPred, len(wanted))
        sPred, cell_of = np.unique(nearest + 1, return_inverse=True)
    times, cells = read_locations(survey, tPred, sPred)
    if trace:
        print(f"Drawing {Nsim} predictions at {len(times)} times and {len(cells)} cells")
    draws = predict(survey, columns, times, cells, check.generator(seed))
    return draws[time_of, cell_of] if at_points else draws
