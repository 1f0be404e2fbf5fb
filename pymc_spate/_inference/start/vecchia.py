"""The start under the Vecchia approximation, whose neighbours must suit the parameters.

The pilot fits a rough model, first with no drift and then with one.
"""

import math
from dataclasses import replace

import numpy as np

from ..._core.jit import Array
from ..._core.spectrum import GAMMA, RHO0, RHO1, SIGMA2, ZETA
from ..._core.vecchia.table import unit_variance
from ..._data.domain import Domain
from ..._model.density import density_of
from ..._model.model import Model, build, first_domain
from ..._model.specification import Specification
from ..._solvers.vecchia import ROUGH_ROWS, is_cheap
from ..latent import planned
from ..optimise import Point, ascend, curvature, whitening
from ..search import Effort, search
from .drifts import of_points
from .peaks import CLEAR, Peak, has_missed_drift, heaviest, may_be_still, without_drift
from .record import GaussianSearch, Start
from .trials import (
    best_peak,
    encode,
    pilot_model,
    weighed_against_no_drift,
    with_drift,
    with_some_nugget,
)

_FAR_CLOSER = 10.0  # times
_EFFORT = Effort(
    most_rounds=60, first_stop=5, calm_rounds=3, little=2, gradients=3, curvature_rounds=(3, 10, 25)
)


def find_start(spec: Specification, rng: np.random.Generator, domain: Domain | None) -> Start:
    """Return the start of a Gaussian model. It has no use for a domain of the caller's."""
    spec, domain, theta = _piloted(spec)
    start = _find_mode(spec, domain, with_some_nugget(theta, spec), rng)
    was_exact = is_cheap(spec.observations) and not start.model.has_latent
    if not was_exact and has_missed_drift(start.density(), start.z):
        return _find_mode(replace(start.model.spec, slow_drift=None), domain, start.theta, rng)
    return start


def rough_start(
    spec: Specification, rng: np.random.Generator, domain: Domain | None
) -> tuple[Specification, Domain, Array]:
    """Return the model, the domain and the parameters of the pilot."""
    spec, domain, theta = _piloted(spec)
    if "intercept" in spec.slots:  # of which a rough model may say little
        theta[spec.slots["intercept"]] = spec.scales.mean
    return spec, domain, theta


def _piloted(spec: Specification) -> tuple[Specification, Domain, Array]:
    domain = first_domain(spec)
    build(spec, domain)  # refuses what is too large, before the pilot
    spec, theta = pilot(spec, domain)
    return spec, domain, theta


def _find_mode(
    spec: Specification, domain: Domain, theta: Array, rng: np.random.Generator
) -> Start:
    model = build(spec, domain, theta, is_refined=True)
    start = Start(model, encode(model, theta), model.latent())
    if model.is_complete:
        start = _ascended(start, theta)
    if not model.has_latent:
        return start
    if not model.is_complete:
        start = replace(start, latent=model.latent(model.working_values(start.theta)))
    target = GaussianSearch(replace(start, updates=planned(model, start.theta, start.latent, rng)))
    factor = start.factor
    for round_ in search(target, start.z, _EFFORT, rng):
        factor = round_.factor
    start = replace(target.start, factor=factor)
    if not model.is_complete:  # so the parameters have moved far from the pilot's
        model = replace(start.model, solver=build(model.spec, domain, start.theta).solver)
        start = replace(start, model=model)
    return start.measured()


def _ascended(start: Start, theta: Array) -> Start:
    """Go uphill with the latent variables held. ``theta`` is what the neighbours suit."""
    spec, z = start.model.spec, start.z
    density = sample = density_of(start.model, start.latent, theta)
    scale = 1.0 if is_cheap(spec.observations) else spec.observations.seen.sum() / ROUGH_ROWS
    if scale > 2 and not spec.effects:  # a sample of the rows gives the curvature more cheaply
        rough = build(spec, start.model.solver.domain, theta, is_rough=True)
        sample = density_of(rough, start.latent, theta)
    factor = whitening(curvature(sample, z) * (1.0 if sample is density else scale))
    return replace(
        start, z=ascend(density, Point(z, *density(z)), factor, 0.1, 60).z, factor=factor
    )


def pilot(spec: Specification, domain: Domain) -> tuple[Specification, Array]:
    """Return rough working parameters, and the model with a slow drift if the data shows none."""
    stills = _still_peaks(spec, domain)
    still, best = heaviest(stills), _moving_peak(spec, domain, stills)
    return weighed_against_no_drift(spec, best, still, lambda theta: _rough(spec, domain, theta))


def _rough(spec: Specification, domain: Domain, theta: Array) -> Model:
    """Return a cheap model, with neighbours that suit some parameters."""
    return pilot_model(build(spec, domain, theta, is_rough=True))


def _still_peaks(spec: Specification, domain: Domain) -> list[Peak]:
    """Fit from each kind of memory that the posterior may have a mode for.

    A field can forget by damping or by diffusion. Where some rows are far closer in time than most,
    it may also forget as fast as that.
    """

    def still(theta: Array) -> Model:
        model = _rough(spec, domain, theta)
        return without_drift(model) if may_be_still(spec) else model

    interval, gaps = spec.scales.interval, np.diff(spec.observations.steps)
    rounds = 2 if is_cheap(spec.observations) else 1
    drift = np.array([spec.fixed.get(name, [0.0])[0] for name in ("mu_y", "mu_x")])
    guess = with_drift(spec.guess, drift)
    model = still(guess)
    peaks, starts = [best_peak(model, None, [guess], rounds)], []
    if not (spec.field.is_spatial or {"zeta", "rho1"} <= spec.fixed.keys()):
        starts.append(_diffused(peaks[0].theta, interval))
        ratio = min(interval / np.median(gaps), 1e3) / 3 if len(gaps) else 0.0
        if ratio > _FAR_CLOSER:
            guess[[SIGMA2, ZETA, RHO1]] *= ratio, ratio, math.sqrt(ratio)
            starts.append(guess)
    for theta in starts:
        other = best_peak(model, None, [theta], rounds)
        if abs(other.logp - peaks[0].logp) > 0.5:
            peaks.append(other)
    if is_cheap(spec.observations):
        return peaks
    # A rough model has too few neighbours for one set to suit every peak.
    return [best_peak(still(peak.theta), None, [peak.theta], rounds=1) for peak in peaks]


def _diffused(theta: Array, interval: float) -> Array:
    """Return a field of the same variance that forgets mostly by diffusion."""
    other, length = theta.copy(), theta[RHO0]
    speed = max(length / math.sqrt(interval), 2 * theta[RHO1])
    other[[RHO0, ZETA, RHO1, GAMMA]] = length / 2, 0.05 / interval, speed, 1.2
    before, after = (
        unit_variance(x[RHO0], x[ZETA], x[RHO1], x[GAMMA], 1.0) for x in (theta, other)
    )
    other[SIGMA2] *= before / after
    return other


def _moving_peak(spec: Specification, domain: Domain, stills: list[Peak]) -> Peak:
    """Go on from no drift, and from where the data seems to move, with neighbours upwind."""
    if spec.field.is_spatial or not spec.has_free_drift:
        return heaviest(stills)
    # A peak that is low with no drift can be the highest with one.
    peaks = [
        best_peak(pilot_model(still.density.model), None, [still.theta], rounds=1)
        for still in stills
    ]
    for drift in of_points(spec.observations, spec.least_squares().residuals)[1:]:
        guess = with_drift(spec.guess, drift)
        peaks.append(best_peak(_rough(spec, domain, guess), None, [guess], rounds=2))
    best = heaviest(peaks)
    has_same_neighbours = best.density.model.solver is stills[0].density.model.solver
    is_settled = is_cheap(spec.observations) and has_same_neighbours
    if is_settled or best.logp < max(still.logp for still in stills) + CLEAR / 2:
        return best
    return best_peak(_rough(spec, domain, best.theta), None, [best.theta], rounds=1)
