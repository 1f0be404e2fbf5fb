"""`spate_mcmc`: from spate's arguments to a sampler, and from its draws to spate's result."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.arguments import check_choice
from .._core.jit import Array, Indices
from .._model.priors import PriorChoice
from . import _arguments as check
from . import _priors as priors
from ._grid import Survey, read_survey
from ._predict import draw_field, predict, read_draws, read_targets, spread_over
from ._report import Report
from ._results import spateMCMC, warn_if_unmixed
from ._samplers import FastSampler, WalkSampler, first_proposal

Prior = Callable[..., Any]
_STARTS = 0.2, 0.1, 0.25, 0.2, 1, 0.3, 0, 0, 0.005
_SV = MappingProxyType(dict(zip(check.PAR_NAMES, _STARTS, strict=True)))
_ADAPTATION = "NCovEst BurnInCovEst MultCov MultStdDevLambda"
_WALK = f"RWCov betaSV lambdaSV sdlambda FixEffMetrop adaptive printRWCov logInd {_ADAPTATION}"
_PLOTS = "plotHist plotPairs trueVal plotObsLocations monitorProcess"
_OUTPUT = f"SaveToFile PlotToFile saveProcess {_PLOTS}"
_MODEL = "SV indEst Separable Drift Diffusion sampler " + " ".join(priors.ARGUMENTS.values())


def spate_mcmc(
    y: ArrayLike,
    coord: ArrayLike | None = None,
    lengthx: float | None = None,
    lengthy: float | None = None,
    Sind: ArrayLike | None = None,
    n: int | None = None,
    IncidenceMat: bool = False,
    x: ArrayLike | None = None,
    SV: Any = _SV,
    betaSV: ArrayLike | None = None,
    RWCov: ArrayLike | None = None,
    parh: ArrayLike | None = None,
    tPred: ArrayLike | None = None,
    sPred: ArrayLike | None = None,
    P_rho0: Prior = priors.Prho0,
    P_sigma2: Prior = priors.Psigma2,
    P_zeta: Prior = priors.Pzeta,
    P_rho1: Prior = priors.Prho1,
    P_gamma: Prior = priors.Pgamma,
    P_alpha: Prior = priors.Palpha,
    P_mux: Prior = priors.Pmux,
    P_muy: Prior = priors.Pmuy,
    P_tau2: Prior = priors.Ptau2,
    lambdaSV: float = 1,
    sdlambda: float = 0.01,
    P_lambda: Prior = priors.Plambda,
    DataModel: str = "Normal",
    DimRed: bool = False,
    NFour: int | None = None,
    indEst: ArrayLike = (1, 2, 3, 4, 5, 6, 7, 8, 9),
    Nmc: int = 10000,
    BurnIn: int = 1000,
    path: Any = None,
    file: str | None = None,
    SaveToFile: bool = False,
    PlotToFile: bool = False,
    FixEffMetrop: bool = True,
    saveProcess: bool = False,
    Nsave: int = 200,
    seed: Any = None,
    Padding: bool = False,
    adaptive: bool = True,
    NCovEst: int = 500,
    BurnInCovEst: int = 500,
    MultCov: float = 0.5,
    printRWCov: bool = False,
    MultStdDevLambda: float = 0.75,
    Separable: bool = False,
    Drift: bool | None = None,
    Diffusion: bool | None = None,
    logInd: ArrayLike = check.LOG_IND,
    nu: float = 1,
    plotTrace: bool = True,
    plotHist: bool = False,
    plotPairs: bool = False,
    trueVal: Any = None,
    plotObsLocations: bool = False,
    trace: bool = True,
    monitorProcess: bool = False,
    tProcess: ArrayLike | None = None,
    sProcess: ArrayLike | None = None,
    *,
    sampler: str = "hmc",
) -> Any:
    """Sample the posterior of spate's model, under spate's priors.

    Lengths are fractions of the grid's side, padding included, and times are steps. An argument
    that is changed from its default but has no effect raises a warning.

    Parameters
    ----------
    y : array, shape (T, N)
        The data, with NaN where missing. Without ``coord`` or ``Sind``, a square grid, x fastest.
    coord, lengthx, lengthy : optional
        Positions of the columns, as for `map_obs_to_grid`.
    Sind : array of int, shape (N,), optional
        Or the cell of each column, from 1.
    n : int, optional
        Cells along each axis. Needed with ``coord`` or ``Sind``.
    IncidenceMat : bool
        Whether to keep the stations apart, and not average them onto the grid. Needs ``DimRed``.
    x : array, shape (p, T, N), optional
        Covariates. They may also cover the whole grid, with or without padding, and later times.
    SV, betaSV, lambdaSV
        Start values of the random walk: the nine as for `spate_sim`, the coefficients (by default
        zeros) and the Tobit power. Under either sampler, ``SV`` sets what is not estimated.
    RWCov : array, optional
        The random walk's first proposal covariance, over the nine and then the coefficients.
    parh : array, shape (parameters, draws), optional
        Draws to predict with, in place of sampling: the columns from ``BurnIn`` to ``Nmc``, or all
        of them if there are fewer than ``Nmc``.
    tPred, sPred : array of int, optional
        Times and cells to predict, as for `spate_predict`.
    P_rho0, P_sigma2, P_zeta, P_rho1, P_gamma, P_alpha, P_mux, P_muy, P_tau2, P_lambda : callable
        Priors, as ``f(value, log=False)``; or ``f(value)``, which must give the density itself.
    sdlambda, MultStdDevLambda : float
        The random walk's first step in the Tobit power, and its later ones in posterior sds.
    DataModel : {"Normal", "SkewTobit"}
    DimRed, NFour : bool, int
        Whether to keep only the longest waves, and how many.
    indEst : array of int
        Which of the nine to estimate, from 1.
    Nmc, BurnIn : int
        Number of draws, and how many of them summaries and predictions leave out.
    path, file : str, optional
        Folder and base name of the files to write. The name defaults to "spateMCMC".
    SaveToFile, PlotToFile : bool
        Whether to write the result as it grows, to a ``.npz`` file; and the plots, to PNG files.
    FixEffMetrop : bool
        Whether the coefficients join the random walk, or are drawn from their full conditional.
    saveProcess, Nsave : bool, int
        Whether to keep draws of the field; and how many of those, and of predictions.
    seed : int or numpy.random.Generator, optional
    Padding : bool
        Whether to double the grid's side, with the data in the low corner.
    adaptive, NCovEst, BurnInCovEst, MultCov, logInd
        As for `AdaptiveRandomWalk`, with ``logInd`` counting the rows of ``Post``.
    printRWCov : bool
        Whether to print the random walk's proposal covariance as it goes.
    Separable, Drift, Diffusion : bool
        Whether the model has drift and diffusion. Both default to ``not Separable``.
    nu : float
        Smoothness of the forcing.
    plotTrace, plotHist, plotPairs, plotObsLocations : bool
        Which Matplotlib figures to draw.
    trueVal : array, optional
        Values to mark in them.
    trace : bool
        Whether to print the progress.
    monitorProcess, tProcess, sProcess
        Whether to plot the latest draw of the field, at these times and over time at these cells.
    sampler : {"hmc", "random_walk"}
        The sampler of `pymc_spate.fit`, which finds its own start and tunes itself; or spate's.

    Returns
    -------
    spateMCMC
        Or, with ``parh``, predictions of shape (len(tPred), cells, draws).
    """
    given = dict(locals())
    check_choice("sampler", sampler, ("hmc", "random_walk"))
    survey, rng = read_survey(given), check.generator(seed)
    Nmc, BurnIn = check.whole("Nmc", Nmc), check.whole("BurnIn", BurnIn, 0)
    if BurnIn >= Nmc:
        raise ValueError(f"BurnIn={BurnIn} must be less than Nmc={Nmc}, which includes it.")
    if parh is not None:
        columns, targets = read_draws("parh", parh, survey), read_targets(survey, tPred, sPred)
        _warn_of_idle(given, survey, None)
        columns = columns[:, BurnIn:Nmc] if Nmc <= columns.shape[1] else columns
        return predict(survey, columns, *targets, rng)
    Nsave, plan = check.whole("Nsave", Nsave), _estimation(given, survey)
    wanted = None if tPred is None else read_targets(survey, tPred, sPred)
    report = Report(given, survey, rng.spawn(1)[0])
    _warn_of_idle(given, survey, plan)
    for result in _sample(given, survey, plan, check.seed_sequence(rng), Nmc):
        report.progress(result)
    if result["Post"].shape[1] > BurnIn:
        columns = spread_over(result["Post"], BurnIn, Nsave)
        if saveProcess:
            result["xiPost"] = draw_field(survey, columns, np.arange(len(survey.y)), None, rng)
        if wanted is not None:
            result["Pred"] = predict(survey, columns, *wanted, rng)
        warn_if_unmixed(result)
    report.finish(result)
    return result


@dataclass(frozen=True)
class _Estimation:
    """A start value for each row of ``Post``, and which rows are estimated."""

    start: Array
    estimated: Indices


def _estimation(given: dict[str, Any], survey: Survey) -> _Estimation:
    p, betaSV = len(survey.x), given["betaSV"]
    beta = np.zeros(p) if betaSV is None or not p else check.vector("betaSV", betaSV, p)
    power = [check.positive("lambdaSV", given["lambdaSV"])] * survey.tobit
    start = np.concatenate([check.parameters("SV", given["SV"], 9), beta, power])
    estimated = {*check.indices("indEst", given["indEst"], len(start)), *range(9, len(start))}
    for term, held in (("Diffusion", {3: 0.0, 4: 1.0, 5: 0.0}), ("Drift", {6: 0.0, 7: 0.0})):
        if given["Separable"] if given[term] is None else not given[term]:
            start[list(held)] = list(held.values())
            estimated -= held.keys()
    check.checked("SV", start)
    return _Estimation(start, np.array(sorted(estimated), dtype=np.int64))


def _differs(given: dict[str, Any], name: str) -> bool:
    value, default = given[name], inspect.signature(spate_mcmc).parameters[name].default
    if value is default or default is None or callable(default):
        return value is not default
    if isinstance(default, Mapping):
        value, default = check.parameters(name, value), list(default.values())
    return not np.array_equal(value, default)


def _warn_of_idle(given: dict[str, Any], survey: Survey, plan: _Estimation | None) -> None:
    """Name each argument that was changed from its default to no effect."""
    idle = {
        "without coord": "lengthx lengthy" * (given["coord"] is None),
        "without DimRed=True": "NFour" * (not given["DimRed"]),
    }
    if plan is None:
        idle["with parh"] = f"{_MODEL} {_WALK} {_OUTPUT} Nsave path file tProcess sProcess"
    else:
        fast, writes = given["sampler"] == "hmc", given["SaveToFile"] or given["PlotToFile"]
        held = [priors.ARGUMENTS[survey.names[i]] for i in range(9) if i not in plan.estimated]
        idle |= {
            "without x": "betaSV FixEffMetrop" * (not len(survey.x)),
            "without DataModel='SkewTobit'": "lambdaSV sdlambda P_lambda MultStdDevLambda"
            * (not survey.tobit),
            "on a parameter that is not estimated": " ".join(held),
            "without tPred": "sPred" * (given["tPred"] is None),
            "without saveProcess or tPred": "Nsave"
            * (not given["saveProcess"] and given["tPred"] is None),
            "without SaveToFile or PlotToFile": "path file" * (not writes),
            "without monitorProcess": "tProcess sProcess" * (not given["monitorProcess"]),
            "under sampler='hmc', which starts and tunes itself (spate's own is "
            "sampler='random_walk')": f"SV {_WALK}" * fast,
            "with adaptive=False": _ADAPTATION * (not given["adaptive"]),
        }
        # Of SV, only the start values can be idle, and not the values that are held.
        free, SV = plan.estimated[plan.estimated < 9], np.array(list(_SV.values()))
        SV[free] = plan.start[free]
        given = given | {"SV": SV}
    said: set[str] = set()
    for reason, listed in idle.items():
        names = [name for name in listed.split() if name not in said and _differs(given, name)]
        said.update(names)
        if names:
            verb = "has" if len(names) == 1 else "have"
            holds = "SV" in names and plan is not None
            note = " SV still sets the parameters that are not estimated." * holds
            warnings.warn(f"{', '.join(names)} {verb} no effect {reason}.{note}", stacklevel=3)


def _priors_and_fixed(
    given: dict[str, Any], survey: Survey, plan: _Estimation
) -> tuple[PriorChoice, dict]:
    theta = survey.thetas(plan.start[:, None])[0]
    fixed = {survey.names[row]: theta[row] for row in range(9) if row not in plan.estimated}
    # The engine would hold an angle or a ratio that cannot matter. Spate draws it from its prior.
    inert = {"gamma", "alpha"} if fixed.get("rho1") == 0 or fixed.get("gamma") == 1 else set()
    custom = {}
    for slot, name in enumerate(survey.names):
        argument = priors.ARGUMENTS[name]
        if name in fixed:
            continue
        if name in inert or _differs(given, argument):
            custom[name] = priors.as_prior(name, given[argument], theta[slot])
        if given["sampler"] == "random_walk":
            priors.check_start(name, theta[slot], custom.get(name))
    return PriorChoice("spate", custom), fixed


def _sample(
    given: dict[str, Any], survey: Survey, plan: _Estimation, seed: np.random.SeedSequence, Nmc: int
) -> Iterator[spateMCMC]:
    """Yield the result so far, after each tenth of the draws."""
    p, spec = len(survey.x), survey.specify(*_priors_and_fixed(given, survey, plan))
    slots, size = np.argsort(survey.rows), 9 + p * bool(given["FixEffMetrop"])
    walked, RWCov = plan.estimated[plan.estimated < size], None
    chain: FastSampler | WalkSampler
    if given["sampler"] == "hmc":
        chain = FastSampler(spec, survey.domain, seed)
    else:
        RWCov = first_proposal(given["RWCov"], size, walked)
        logged = np.isin(walked, check.indices("logInd", given["logInd"], size))
        shared = {name: given[name] for name in ("adaptive", "NCovEst", "BurnInCovEst")}
        joint = {"RWCov": RWCov[np.ix_(walked, walked)], "MultCov": given["MultCov"]}
        joint["logInd"] = np.flatnonzero(logged) + 1
        sd, multiplier = (check.positive(k, given[k]) for k in ("sdlambda", "MultStdDevLambda"))
        power = {"RWCov": [[sd**2]], "MultCov": multiplier**2}
        theta = survey.thetas(plan.start[:, None])[0]
        walks = theta, slots[walked], shared | joint, shared | power
        chain = WalkSampler(spec, survey.domain, seed, *walks)
    for total in np.unique(np.ceil(np.linspace(0, Nmc, 11)[1:]).astype(int)).tolist():
        draws, acceptance = chain.advance(total)
        Post = np.repeat(plan.start[:, None], len(draws), axis=1)
        Post[plan.estimated] = draws.T[slots[plan.estimated]]
        if RWCov is not None and isinstance(chain, WalkSampler) and chain.walk is not None:
            RWCov[np.ix_(walked, walked)] = chain.walk.RWCov
        yield spateMCMC(
            Post=Post,
            RWCov=_suggested(Post, size, walked, given["BurnIn"]) if RWCov is None else RWCov,
            BurnIn=int(given["BurnIn"]),
            Padding=survey.padding,
            indEst=plan.estimated + 1,
            nu=survey.nu,
            DataModel=given["DataModel"],
            acceptance=float(acceptance),
        )
        if len(draws) < total:
            return
    if isinstance(chain, WalkSampler):
        chain.warn_if_astray()


def _suggested(Post: Array, size: int, walked: Indices, BurnIn: int) -> Array:
    """Return the proposal that the random walk would learn from these draws, by its defaults."""
    matrix, draws = first_proposal(None, size, walked), Post[walked, int(BurnIn) :]
    if draws.shape[1] > len(walked) > 0:
        np.log(draws, out=draws, where=np.isin(walked + 1, check.LOG_IND)[:, None])
        matrix[np.ix_(walked, walked)] = 0.5 * np.cov(draws)
    return matrix
