"""Rough parameters, with the drift on its best peak.

The drift's likelihood has many sharp peaks, so a local search must begin near the right one. On a
grid and on the plane, the candidates come from the lag-one cross-correlation, and a cheap fit picks
among them. With a basis at stations, they come from a scan of the likelihood.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from .._core.currents.peaks import of_frames
from .._core.currents.resampling import filled
from .._core.jit import Array
from .._core.points.table import unit_variance
from .._core.spectrum import ALPHA, GAMMA, MU_X, MU_Y, RHO0, RHO1, SIGMA2, TAU2, ZETA
from .._data.domain import Domain, grid_domain
from .._model.density import Density
from .._model.model import Model
from .._model.parameters import scaled
from .._model.placing import is_cheap, place
from .._model.priors import Prior
from .._model.specification import Specification
from .drifts import of_points
from .optimise import maximise
from .peaks import (
    CLEAR,
    Peak,
    heaviest,
    may_be_still,
    shows_drift,
    slow_drift,
    without_drift,
)

# A user's prior is also searched from its centre, if its log density there is this much higher.
_FAR = 50.0
_FAR_CLOSER = 10.0  # times
_FEW_COEFFICIENTS = 3
_WIDE = 0.25  # the share of cells that are far from any data, in a wide mask
_EXCERPT, _RUN = 120_000, 6  # values in an excerpt, and frames in each of its runs


def pilot(spec: Specification, domain: Domain) -> tuple[Specification, Array]:
    """Return rough working parameters, and the model with a slow drift if the data shows none."""
    still = None
    if spec.observations.on_grid:
        best = _grid_pilot(_pilot_model(place(spec, grid_domain(spec.observations))))
    elif spec.neighbours is None:
        best = _station_pilot(_pilot_model(place(spec, domain)))
    else:
        stills = _plane_without_drift(spec, domain)
        still, best = heaviest(stills), _plane_with_drift(spec, domain, stills)
    if not may_be_still(spec):
        return spec, best.theta
    if still is None or shows_drift(best, still):  # perhaps only by having climbed further
        again = _stopped(best, domain)
        still = again if still is None or again.logp > still.logp else still
        if shows_drift(best, still):
            return spec, best.theta
    return replace(spec, slow_drift=slow_drift(spec, still.theta)), still.theta


def _stopped(moving: Peak, domain: Domain) -> Peak:
    """Fit with no drift, from a peak's other parameters."""
    model, latent = moving.density.model, moving.density.latent
    theta = _with_drift(moving.theta, np.zeros(2))
    if model.spec.neighbours is not None:
        model = _rough(model.spec, domain, theta)
    return _best(without_drift(model), latent, [theta], rounds=2)


def excerpt(spec: Specification) -> Specification:
    """Return a large grid's model on runs of frames from all along it, to find the way with."""
    data = spec.observations
    counts = spec.family.exact.reshape(len(data.values), -1).sum(axis=1)
    wanted = math.ceil(_EXCERPT / (_RUN * data.values[0].size))
    frames = np.flatnonzero(counts)
    runs = frames[: len(frames) // _RUN * _RUN].reshape(-1, _RUN)
    if not data.on_grid or len(runs) < 3 * wanted:
        return spec
    totals = counts[runs].sum(axis=1)
    runs = runs[totals >= np.median(totals) / 2]
    chosen = runs[((np.arange(wanted) + 0.5) * len(runs) / wanted).astype(int)]
    part = replace(spec, observations=data.at_frames(chosen.ravel()))
    return part if (part.scales.covariates > spec.scales.covariates / 2).all() else spec


def with_some_noise(theta: Array, spec: Specification) -> Array:
    """Keep ``tau2`` off zero: the pilot's rough filling shows less noise than there is."""
    noisy = theta.copy()
    noisy[TAU2] = max(theta[TAU2], 1e-3 * spec.scales.spread**2)
    return noisy


def tamed(model: Model) -> Model:
    """Swap spate's priors on the field's sizes and rates for the automatic ones.

    Spate's grow without bound toward a field with no memory, so a search from a poor start can
    follow them there and never return.
    """
    each = list(model.priors.each)
    for slot, own in enumerate(model.spec.parameters[:ALPHA]):
        if each[slot].kind == "power":
            each[slot] = scaled(own.prior, model.spec.scales)
    return replace(model, priors=replace(model.priors, each=tuple(each)))


def _pilot_model(model: Model) -> Model:
    """Hold the link still: with censored values taken as exact, data says nothing sound of it.

    Many coefficients are held too, at least squares. They cost much, and change little of the rest.
    """
    spec = model.spec
    priors, slots = spec.priors(held=spec.link_start), spec.slots_of("beta")
    if len(slots) > _FEW_COEFFICIENTS and priors.each[slots[0]].relative:
        each = list(priors.each)
        for slot, slope in zip(slots, spec.scales.slopes, strict=True):
            each[slot] = Prior("fixed", slope, relative=True)
        priors = replace(priors, each=tuple(each))
    return tamed(replace(model, priors=priors))


def encode(model: Model, theta: Array, slack: float = math.inf) -> Array:
    """Return coordinates near some working parameters.

    One goes to the centre of a user's prior, if its log density falls ``slack`` short of that.
    """
    coordinates = model.coordinates
    z = coordinates.encode(theta)
    for name, prior in model.priors.user.items():
        slots = model.spec.slots_of(name)
        least = prior.logp(np.array(prior.typical)) - slack if slack < math.inf else -math.inf
        if not prior.logp(coordinates.values(z)[0, slots]) > least:
            centre = [*map(coordinates.unconstrain, slots, prior.typical)]
            z[np.isin(coordinates.free, slots)] = centre
    return z


def _best(model: Model, latent: Array | None, candidates: list[Array], rounds: int = 3) -> Peak:
    """Optimise from each of several working parameters, and return the heaviest peak."""
    target = Density(model, latent, candidates[0])
    starts = (encode(model, theta, slack) for theta in candidates for slack in (math.inf, _FAR))
    points = [maximise(target, z, 0.5, rounds) for z in {z.tobytes(): z for z in starts}.values()]
    best = heaviest([Peak(target, point.z, point.logp) for point in points])
    if not math.isfinite(best.logp):
        raise ValueError(
            "The model gives the data no density at any start value. Check that priors and fixed "
            "are in the data's units, and that tau2 is not zero beside n_modes."
        )
    return best


def _with_drift(theta: Array, drift: Array) -> Array:
    moved = theta.copy()
    moved[[MU_Y, MU_X]] = drift
    return moved


def _grid_pilot(model: Model) -> Peak:
    spec, missing, theta = model.spec, model.support.missing, model.spec.guess
    (mean, _, residuals), latent = spec.least_squares(), None
    if spec.current is None:
        each = (
            of_frames(residuals, spec.observations.steps, own) for own in {False, bool(spec.static)}
        )
        drifts = _distinct(np.vstack([*each]))
    else:
        drifts = spec.current.mean[None]
    drifts = drifts * model.support.domain.spacing
    if missing.any():
        latent = np.where(missing, mean + filled(_tiled(residuals)), model.latent(theta))
    return _best(model, latent, [_with_drift(theta, drift) for drift in drifts])


def _distinct(drifts: Array) -> Array:
    """Drop the drifts that are within a cell of an earlier one."""
    apart = np.abs(drifts[:, None] - drifts).max(axis=2) > 0.75
    return drifts[(apart | ~np.tri(len(drifts), k=-1, dtype=bool)).all(axis=1)]


def _tiled(values: Array) -> Array:
    """Cover a wide mask with shifted copies of the data.

    The nearest values would make streaks there, and the pilot would fit those.
    """
    while True:
        seen = ~np.isnan(values).all(axis=0)
        far = ~ndimage.maximum_filter(seen, 5, mode="wrap")
        if not _WIDE <= far.mean() < 1:
            return values
        covered = fft.irfft2(fft.rfft2(far) * fft.rfft2(seen).conj(), seen.shape).round()
        shift = np.unravel_index(covered.argmax(), seen.shape)
        values = np.where(far, np.roll(values, shift, axis=(1, 2)), values)


def _station_pilot(model: Model) -> Peak:
    theta, domain = _best(model, None, [model.spec.guess]).theta, model.support.domain
    # With diffusion at its fitted size, a wrong drift has already been smoothed away.
    sharp, target = theta.copy(), Density(model, None, theta)
    sharp[RHO1] /= 2
    half, grid = np.multiply(domain.shape, domain.spacing) / 2, np.linspace(-0.8, 0.8, 9)
    scan = [_with_drift(sharp, half * (y, x)) for y in grid for x in grid if x or y]
    scan.sort(key=lambda candidate: -target(encode(model, candidate))[0])
    return _best(model, None, [theta, *scan[:2]])


def _rough(spec: Specification, domain: Domain, theta: Array) -> Model:
    return _pilot_model(place(spec, domain, theta, rough=True))


def _plane_without_drift(spec: Specification, domain: Domain) -> list[Peak]:
    """Fit from each kind of memory that the posterior may have a mode for.

    A field can forget by damping or by diffusion. Where some rows are far closer in time than most,
    it may also forget as fast as that.
    """

    def still(theta: Array) -> Model:
        model = _rough(spec, domain, theta)
        return without_drift(model) if may_be_still(spec) else model

    interval, gaps = spec.scales.interval, np.diff(spec.observations.steps)
    drift = np.array([spec.fixed.get(name, [0.0])[0] for name in ("mu_y", "mu_x")])
    guess = _with_drift(spec.guess, drift)
    peaks = [_best(model := still(guess), None, [guess], rounds=1 + is_cheap(spec))]
    starts = []
    if not (spec.is_spatial or {"zeta", "rho1"} <= spec.fixed.keys()):
        starts.append(_diffused(peaks[0].theta, interval))
        if len(gaps) and (ratio := min(interval / np.median(gaps), 1e3) / 3) > _FAR_CLOSER:
            guess[[SIGMA2, ZETA, RHO1]] *= ratio, ratio, math.sqrt(ratio)
            starts.append(guess)
    for theta in starts:
        other = _best(model, None, [theta], rounds=1 + is_cheap(spec))
        if abs(other.logp - peaks[0].logp) > 0.5:
            peaks.append(other)
    if is_cheap(spec):
        return peaks
    # A rough model has too few neighbours for one set to suit every peak.
    return [_best(still(own.theta), None, [own.theta], rounds=1) for own in peaks]


def _diffused(theta: Array, interval: float) -> Array:
    """Return a field of the same variance that forgets mostly by diffusion."""
    other, length = theta.copy(), theta[RHO0]
    speed = max(length / math.sqrt(interval), 2 * theta[RHO1])
    other[[RHO0, ZETA, RHO1, GAMMA]] = length / 2, 0.05 / interval, speed, 1.2
    before, after = (unit_variance(*own[[RHO0, ZETA, RHO1, GAMMA]], 1.0) for own in (theta, other))
    other[SIGMA2] *= before / after
    return other


def _plane_with_drift(spec: Specification, domain: Domain, stills: list[Peak]) -> Peak:
    """Climb on from no drift, and from where the data seems to move, with neighbours upwind."""
    if spec.is_spatial or spec.fixed.keys() >= {"mu_x", "mu_y"}:
        return heaviest(stills)
    top = max(own.logp for own in stills)
    near = (own for own in stills if own.logp > top - 3 * CLEAR)
    peaks = [_best(_pilot_model(own.density.model), None, [own.theta], rounds=1) for own in near]
    for drift in of_points(spec.observations, spec.least_squares()[2])[1:]:
        guess = _with_drift(spec.guess, drift)
        peaks.append(_best(_rough(spec, domain, guess), None, [guess], rounds=2))
    best = heaviest(peaks)
    if best.logp < top + CLEAR / 2 or (
        is_cheap(spec) and best.density.model.support is stills[0].density.model.support
    ):
        return best
    return _best(_rough(spec, domain, best.theta), None, [best.theta], rounds=1)
