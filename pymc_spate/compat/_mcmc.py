"""`spate_mcmc`: spate's one function for fitting, and for predicting from given draws."""

from __future__ import annotations

import inspect

import numpy as np
from numpy.typing import ArrayLike

from .._core.arguments import Seed, check_choice
from .._core.jit import Array
from . import _arguments as check
from . import _priors as priors
from ._arguments import Folder, Parameters
from ._call import DEFAULT_SV, Call, DataArguments, ModelArguments, OutputArguments, WalkArguments
from ._idle import warn_of_idle
from ._predict import draw_field, predict, read_draws, read_locations, spread_over
from ._priors import Prior
from ._report import Report
from ._results import spateMCMC, warn_if_unmixed
from ._sampling import read_estimation, sample
from ._survey import read_survey


def spate_mcmc(
    y: ArrayLike,
    coord: ArrayLike | None = None,
    lengthx: float | None = None,
    lengthy: float | None = None,
    Sind: ArrayLike | None = None,
    n: int | None = None,
    IncidenceMat: bool = False,
    x: ArrayLike | None = None,
    SV: Parameters = DEFAULT_SV,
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
    path: Folder | None = None,
    file: str | None = None,
    SaveToFile: bool = False,
    PlotToFile: bool = False,
    FixEffMetrop: bool = True,
    saveProcess: bool = False,
    Nsave: int = 200,
    seed: Seed = None,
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
    trueVal: Parameters | None = None,
    plotObsLocations: bool = False,
    trace: bool = True,
    monitorProcess: bool = False,
    tProcess: ArrayLike | None = None,
    sProcess: ArrayLike | None = None,
    *,
    sampler: str = "hmc",
) -> spateMCMC | Array:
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
    check_choice("sampler", sampler, ("hmc", "random_walk"))
    data = DataArguments(
        y=y,
        coord=coord,
        lengthx=lengthx,
        lengthy=lengthy,
        Sind=Sind,
        n=n,
        IncidenceMat=IncidenceMat,
        x=x,
        DataModel=DataModel,
        DimRed=DimRed,
        NFour=NFour,
        Padding=Padding,
        nu=nu,
    )
    model = ModelArguments(
        SV=SV,
        betaSV=betaSV,
        lambdaSV=lambdaSV,
        indEst=indEst,
        Separable=Separable,
        Drift=Drift,
        Diffusion=Diffusion,
        priors={
            "P_rho0": P_rho0,
            "P_sigma2": P_sigma2,
            "P_zeta": P_zeta,
            "P_rho1": P_rho1,
            "P_gamma": P_gamma,
            "P_alpha": P_alpha,
            "P_mux": P_mux,
            "P_muy": P_muy,
            "P_tau2": P_tau2,
            "P_lambda": P_lambda,
        },
    )
    walk = WalkArguments(
        RWCov=RWCov,
        logInd=logInd,
        FixEffMetrop=FixEffMetrop,
        sdlambda=sdlambda,
        adaptive=adaptive,
        NCovEst=NCovEst,
        BurnInCovEst=BurnInCovEst,
        MultCov=MultCov,
        MultStdDevLambda=MultStdDevLambda,
    )
    output = OutputArguments(
        tPred=tPred,
        sPred=sPred,
        saveProcess=saveProcess,
        Nsave=Nsave,
        path=path,
        file=file,
        SaveToFile=SaveToFile,
        PlotToFile=PlotToFile,
        trace=trace,
        printRWCov=printRWCov,
        plotTrace=plotTrace,
        plotHist=plotHist,
        plotPairs=plotPairs,
        trueVal=trueVal,
        plotObsLocations=plotObsLocations,
        monitorProcess=monitorProcess,
        tProcess=tProcess,
        sProcess=sProcess,
    )

    survey = read_survey(data)
    rng = check.generator(seed)
    Nmc = check.whole("Nmc", Nmc)
    BurnIn = check.whole("BurnIn", BurnIn, 0)
    if BurnIn >= Nmc:
        raise ValueError(f"BurnIn={BurnIn} must be less than Nmc={Nmc}, which includes it.")
    call = Call(
        data=data, model=model, walk=walk, output=output, sampler=sampler, Nmc=Nmc, BurnIn=BurnIn
    )

    if parh is not None:
        columns = read_draws("parh", parh, survey)
        times, cells = read_locations(survey, tPred, sPred)
        warn_of_idle(call, survey, None, inspect.signature(spate_mcmc))
        if Nmc <= columns.shape[1]:
            columns = columns[:, BurnIn:Nmc]
        return predict(survey, columns, times, cells, rng)

    Nsave = check.whole("Nsave", Nsave)
    plan = read_estimation(model, survey)
    locations = None if tPred is None else read_locations(survey, tPred, sPred)
    report = Report(call, survey, rng.spawn(1)[0])
    warn_of_idle(call, survey, plan, inspect.signature(spate_mcmc))
    for result in sample(call, survey, plan, check.seed_sequence(rng)):
        report.progress(result)
    if result["Post"].shape[1] > BurnIn:
        columns = spread_over(result["Post"], BurnIn, Nsave)
        if saveProcess:
            result["xiPost"] = draw_field(survey, columns, np.arange(len(survey.y)), None, rng)
        if locations is not None:
            result["Pred"] = predict(survey, columns, *locations, rng)
        warn_if_unmixed(result)
    report.finish(result)
    return result
