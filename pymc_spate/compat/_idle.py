"""Warnings of arguments of `spate_mcmc` that were changed from their defaults to no effect."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from . import _arguments as check
from . import _priors as priors
from ._call import DEFAULT_SV, Call
from ._sampling import Estimation
from ._survey import Survey

_MODEL = ("SV", "indEst", "Separable", "Drift", "Diffusion", "sampler", *priors.ARGUMENTS.values())
_TOBIT = ("lambdaSV", "sdlambda", "P_lambda", "MultStdDevLambda")
_ADAPTATION = ("NCovEst", "BurnInCovEst", "MultCov", "MultStdDevLambda")
_PROPOSAL = ("sdlambda", "FixEffMetrop", "adaptive", "printRWCov", "logInd", *_ADAPTATION)
_WALK = ("RWCov", "betaSV", "lambdaSV", *_PROPOSAL)
_PLOTS = ("plotHist", "plotPairs", "trueVal", "plotObsLocations", "monitorProcess")
_OUTPUT = ("SaveToFile", "PlotToFile", "saveProcess", *_PLOTS, "Nsave", "path", "file")
_MONITORED = ("tProcess", "sProcess")


def warn_of_idle(
    call: Call, survey: Survey, plan: Estimation | None, signature: inspect.Signature
) -> None:
    """Name each argument that differs from its default in ``signature``, to no effect.

    There is no ``plan`` if the call only predicts. An argument is named for its first reason only.
    """
    values = _by_name(call)
    if plan is not None:
        # Of SV, only the start values can be idle, and not the values that are held.
        free = plan.estimated[plan.estimated < 9]
        SV = np.array(list(DEFAULT_SV.values()))
        SV[free] = plan.start[free]
        values["SV"] = SV
    said: set[str] = set()
    for reason, idle in _reasons(call, survey, plan).items():
        names = [
            name
            for name in idle
            if name not in said and _differs(name, values[name], signature.parameters[name].default)
        ]
        if not names:
            continue
        said.update(names)
        verb = "has" if len(names) == 1 else "have"
        message = f"{', '.join(names)} {verb} no effect {reason}."
        if "SV" in names and plan is not None:
            message += " SV still sets the parameters that are not estimated."
        warnings.warn(message, stacklevel=3)


def _reasons(call: Call, survey: Survey, plan: Estimation | None) -> dict[str, tuple[str, ...]]:
    """Return the arguments that can have no effect on this call, by the reason why."""
    idle: dict[str, tuple[str, ...]] = {}
    if call.data.coord is None:
        idle["without coord"] = ("lengthx", "lengthy")
    if not call.data.DimRed:
        idle["without DimRed=True"] = ("NFour",)
    if plan is None:
        idle["with parh"] = (*_MODEL, *_WALK, *_OUTPUT, *_MONITORED)
        return idle
    if not len(survey.x):
        idle["without x"] = ("betaSV", "FixEffMetrop")
    if not survey.tobit:
        idle["without DataModel='SkewTobit'"] = _TOBIT
    idle["on a parameter that is not estimated"] = tuple(
        priors.ARGUMENTS[survey.names[row]] for row in range(9) if row not in plan.estimated
    )
    if call.output.tPred is None:
        idle["without tPred"] = ("sPred",)
        if not call.output.saveProcess:
            idle["without saveProcess or tPred"] = ("Nsave",)
    if not call.output.writes:
        idle["without SaveToFile or PlotToFile"] = ("path", "file")
    if not call.output.monitorProcess:
        idle["without monitorProcess"] = _MONITORED
    if call.sampler == "hmc":
        reason = (
            "under sampler='hmc', which starts and tunes itself (spate's own is "
            "sampler='random_walk')"
        )
        idle[reason] = ("SV", *_WALK)
    if not call.walk.adaptive:
        idle["with adaptive=False"] = _ADAPTATION
    return idle


def _by_name(call: Call) -> dict[str, object]:
    """Return the arguments under their names in the signature."""
    values: dict[str, object] = {"sampler": call.sampler, **call.model.priors}
    for group in (call.data, call.model, call.walk, call.output):
        values |= vars(group)
    return values


def _differs(name: str, value: Any, default: Any) -> bool:
    if value is default:
        return False
    if default is None or callable(default):
        return True
    if isinstance(default, Mapping):
        return not np.array_equal(check.parameters(name, value), list(default.values()))
    return not np.array_equal(value, default)
