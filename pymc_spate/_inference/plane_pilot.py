"""The pilot's search at stations and rows: first with no drift, and then with one."""

import math

import numpy as np

from .._core.jit import Array
from .._core.spectrum import GAMMA, RHO0, RHO1, SIGMA2, ZETA
from .._core.vecchia.table import unit_variance
from .._data.domain import Domain
from .._model.model import Model
from .._model.placing import is_cheap, place
from .._model.specification import Specification
from .drifts import of_points
from .peaks import CLEAR, Peak, heaviest, may_be_still, without_drift
from .trials import best_peak, pilot_model, with_drift

_FAR_CLOSER = 10.0  # times


def rough_model(spec: Specification, domain: Domain, theta: Array) -> Model:
    """Return a cheap model, with neighbours that suit some parameters."""
    return pilot_model(place(spec, domain, theta, rough=True))


def still_peaks(spec: Specification, domain: Domain) -> list[Peak]:
    """Fit from each kind of memory that the posterior may have a mode for.

    A field can forget by damping or by diffusion. Where some rows are far closer in time than most,
    it may also forget as fast as that.
    """

    def still(theta: Array) -> Model:
        model = rough_model(spec, domain, theta)
        return without_drift(model) if may_be_still(spec) else model

    interval, gaps = spec.scales.interval, np.diff(spec.observations.steps)
    drift = np.array([spec.fixed.get(name, [0.0])[0] for name in ("mu_y", "mu_x")])
    guess = with_drift(spec.guess, drift)
    peaks = [best_peak(model := still(guess), None, [guess], rounds=1 + is_cheap(spec))]
    starts = []
    if not (spec.is_spatial or {"zeta", "rho1"} <= spec.fixed.keys()):
        starts.append(_diffused(peaks[0].theta, interval))
        if len(gaps) and (ratio := min(interval / np.median(gaps), 1e3) / 3) > _FAR_CLOSER:
            guess[[SIGMA2, ZETA, RHO1]] *= ratio, ratio, math.sqrt(ratio)
            starts.append(guess)
    for theta in starts:
        other = best_peak(model, None, [theta], rounds=1 + is_cheap(spec))
        if abs(other.logp - peaks[0].logp) > 0.5:
            peaks.append(other)
    if is_cheap(spec):
        return peaks
    # A rough model has too few neighbours for one set to suit every peak.
    return [best_peak(still(own.theta), None, [own.theta], rounds=1) for own in peaks]


def _diffused(theta: Array, interval: float) -> Array:
    """Return a field of the same variance that forgets mostly by diffusion."""
    other, length = theta.copy(), theta[RHO0]
    speed = max(length / math.sqrt(interval), 2 * theta[RHO1])
    other[[RHO0, ZETA, RHO1, GAMMA]] = length / 2, 0.05 / interval, speed, 1.2
    before, after = (
        unit_variance(own[RHO0], own[ZETA], own[RHO1], own[GAMMA], 1.0) for own in (theta, other)
    )
    other[SIGMA2] *= before / after
    return other


def moving_peak(spec: Specification, domain: Domain, stills: list[Peak]) -> Peak:
    """Climb on from no drift, and from where the data seems to move, with neighbours upwind."""
    if spec.is_spatial or spec.fixed.keys() >= {"mu_x", "mu_y"}:
        return heaviest(stills)
    # A peak that is low with no drift can be the highest with one.
    peaks = [
        best_peak(pilot_model(still.density.model), None, [still.theta], rounds=1)
        for still in stills
    ]
    for drift in of_points(spec.observations, spec.least_squares()[2])[1:]:
        guess = with_drift(spec.guess, drift)
        peaks.append(best_peak(rough_model(spec, domain, guess), None, [guess], rounds=2))
    best = heaviest(peaks)
    is_settled = is_cheap(spec) and best.density.solver is stills[0].density.solver
    if is_settled or best.logp < max(own.logp for own in stills) + CLEAR / 2:
        return best
    return best_peak(rough_model(spec, domain, best.theta), None, [best.theta], rounds=1)
