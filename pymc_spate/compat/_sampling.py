"""From the arguments of `spate_mcmc` to a sampler, and from its draws to spate's result."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._core.jit import Array, Indices
from .._model.priors import PriorChoice
from .._model.specification import Specification
from . import _arguments as check
from . import _priors as priors
from ._call import Call, ModelArguments, WalkArguments
from ._results import spateMCMC
from ._samplers import FastSampler, WalkSampler, first_proposal
from ._survey import Survey

# The rows of `Post` that a model without one of the terms holds, and their values.
_NO_DIFFUSION = {3: 0.0, 4: 1.0, 5: 0.0}
_NO_DRIFT = {6: 0.0, 7: 0.0}


@dataclass(frozen=True)
class Estimation:
    """A start value for each row of ``Post``, and which rows are estimated."""

    start: Array
    estimated: Indices


def read_estimation(model: ModelArguments, survey: Survey) -> Estimation:
    """Check the start values, and the choice of parameters to estimate."""
    beta = np.zeros(len(survey.x))
    if model.betaSV is not None and len(beta):
        beta = check.vector("betaSV", model.betaSV, len(beta))
    power = check.positive("lambdaSV", model.lambdaSV)
    start = np.concatenate([check.parameters("SV", model.SV, 9), beta])
    if survey.tobit:
        start = np.append(start, power)
    estimated = {*check.indices("indEst", model.indEst, len(start)), *range(9, len(start))}
    for has_term, held in ((model.Diffusion, _NO_DIFFUSION), (model.Drift, _NO_DRIFT)):
        if has_term is None:
            has_term = not model.Separable
        if not has_term:
            start[list(held)] = list(held.values())
            estimated -= held.keys()
    check.checked("SV", start)
    return Estimation(start, np.array(sorted(estimated), dtype=np.int64))


def sample(
    call: Call, survey: Survey, plan: Estimation, seed: np.random.SeedSequence
) -> Iterator[spateMCMC]:
    """Yield the result so far, after each tenth of the draws."""
    theta = survey.thetas(plan.start[:, None])[0]
    spec = _specify(call, survey, plan, theta)
    size = 9 + len(survey.x) if call.walk.FixEffMetrop else 9  # the rows that RWCov covers
    walked = plan.estimated[plan.estimated < size]
    chain: FastSampler | WalkSampler
    if call.sampler == "hmc":
        chain = FastSampler(spec, survey.domain, seed)
    else:
        RWCov = first_proposal(call.walk.RWCov, size, walked)
        joint, power = _step_options(call.walk, RWCov, walked)
        chain = WalkSampler(spec, survey.domain, seed, theta, survey.slots[walked], joint, power)
    for total in np.unique(np.ceil(np.linspace(0, call.Nmc, 11)[1:]).astype(int)).tolist():
        draws, acceptance = chain.advance(total)
        Post = np.repeat(plan.start[:, None], len(draws), axis=1)
        Post[plan.estimated] = draws.T[survey.slots[plan.estimated]]
        if isinstance(chain, FastSampler):
            RWCov = _suggested(Post, size, walked, call.BurnIn)
        elif chain.walk is not None:
            RWCov[np.ix_(walked, walked)] = chain.walk.RWCov
        yield spateMCMC(
            Post=Post,
            RWCov=RWCov,
            BurnIn=call.BurnIn,
            Padding=survey.padding,
            indEst=plan.estimated + 1,
            nu=survey.nu,
            DataModel=call.data.DataModel,
            acceptance=float(acceptance),
        )
        if len(draws) < total:
            return
    if isinstance(chain, WalkSampler):
        chain.warn_if_astray()


def _specify(call: Call, survey: Survey, plan: Estimation, theta: Array) -> Specification:
    """Return the model with the user's priors, and what is not estimated held at ``theta``."""
    fixed = {survey.names[row]: theta[row] for row in range(9) if row not in plan.estimated}
    # The engine would hold an angle or a ratio that cannot matter. Spate draws it from its prior.
    inert = {"gamma", "alpha"} if fixed.get("rho1") == 0 or fixed.get("gamma") == 1 else set()
    custom = {}
    for slot, name in enumerate(survey.names):
        if name in fixed:
            continue
        prior = call.model.priors[priors.ARGUMENTS[name]]
        if name in inert or prior is not priors.DEFAULTS[name]:
            custom[name] = priors.as_prior(name, prior, theta[slot])
        if call.sampler == "random_walk":
            priors.check_start(name, theta[slot], custom.get(name))
    return survey.specify(PriorChoice("spate", custom), fixed)


def _step_options(
    walk: WalkArguments, RWCov: Array, walked: Indices
) -> tuple[dict[str, object], dict[str, object]]:
    """Return the arguments of `AdaptiveRandomWalk` for the joint walk, and for the Tobit power."""
    logged = np.isin(walked, check.indices("logInd", walk.logInd, len(RWCov)))
    sd = check.positive("sdlambda", walk.sdlambda)
    multiplier = check.positive("MultStdDevLambda", walk.MultStdDevLambda)
    shared = {"adaptive": walk.adaptive, "NCovEst": walk.NCovEst, "BurnInCovEst": walk.BurnInCovEst}
    joint = {
        "RWCov": RWCov[np.ix_(walked, walked)],
        "MultCov": walk.MultCov,
        "logInd": np.flatnonzero(logged) + 1,
    }
    power = {"RWCov": [[sd**2]], "MultCov": multiplier**2}
    return shared | joint, shared | power


def _suggested(Post: Array, size: int, walked: Indices, BurnIn: int) -> Array:
    """Return the proposal that the random walk would learn from these draws, by its defaults."""
    matrix = first_proposal(None, size, walked)
    draws = Post[walked, BurnIn:]
    if draws.shape[1] > len(walked) > 0:
        np.log(draws, out=draws, where=np.isin(walked + 1, check.LOG_IND)[:, None])
        matrix[np.ix_(walked, walked)] = 0.5 * np.cov(draws)
    return matrix
