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
from .._core.spectrum import ALPHA, GAMMA, MU_X, MU_Y, RHO0, RHO1, TAU2, ZETA
from .._data.domain import Domain, grid_domain
from .._model.density import Density
from .._model.model import Model
from .._model.parameters import scaled
from .._model.placing import place
from .._model.specification import Specification
from .drifts import of_points
from .optimise import maximise

# A user's prior is also searched from its centre, if its log density there is this much higher.
_FAR = 50.0
_WIDE = 0.25  # the share of cells that are far from any data, in a wide mask
_EXCERPT, _RUN = 120_000, 6  # values in an excerpt, and frames in each of its runs


def pilot(spec: Specification, domain: Domain) -> Array:
    """Return rough working parameters."""
    if spec.observations.on_grid:
        return _grid_pilot(_pilot_model(place(spec, grid_domain(spec.observations))))
    if spec.neighbours is None:
        return _station_pilot(_pilot_model(place(spec, domain)))
    return _plane_pilot(spec, domain)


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
    """Hold the link still: with censored values taken as exact, data says nothing sound of it."""
    return tamed(replace(model, priors=model.spec.priors(held=model.spec.link_start)))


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


def _best(model: Model, latent: Array | None, candidates: list[Array], rounds: int = 3) -> Array:
    """Optimise from each of several working parameters, and return the best result."""
    target = Density(model, latent, candidates[0])
    starts = (encode(model, theta, slack) for theta in candidates for slack in (math.inf, _FAR))
    points = [maximise(target, z, 0.5, rounds) for z in {z.tobytes(): z for z in starts}.values()]
    best = max(points, key=lambda point: point.logp)
    if not math.isfinite(best.logp):
        raise ValueError(
            "The model gives the data no density at any start value. Check that priors and fixed "
            "are in the data's units, and that tau2 is not zero beside n_modes."
        )
    return model.coordinates.values(best.z)[1]


def _with_drift(theta: Array, drift: Array) -> Array:
    moved = theta.copy()
    moved[[MU_Y, MU_X]] = drift
    return moved


def _grid_pilot(model: Model) -> Array:
    spec, missing, theta = model.spec, model.support.missing, model.spec.guess
    (mean, _, residuals), latent = spec.least_squares(), None
    if spec.current is None:
        drifts = of_frames(residuals, spec.observations.steps, bool(spec.static))
    else:
        drifts = spec.current.mean[None]
    drifts = drifts * model.support.domain.spacing
    if missing.any():
        latent = np.where(missing, mean + filled(_tiled(residuals)), model.latent(theta))
    return _best(model, latent, [_with_drift(theta, drift) for drift in drifts])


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


def _station_pilot(model: Model) -> Array:
    theta, domain = _best(model, None, [model.spec.guess]), model.support.domain
    # With diffusion at its fitted size, a wrong drift has already been smoothed away.
    sharp, target = theta.copy(), Density(model, None, theta)
    sharp[RHO1] /= 2
    half, grid = np.multiply(domain.shape, domain.spacing) / 2, np.linspace(-0.8, 0.8, 9)
    scan = [_with_drift(sharp, half * (y, x)) for y in grid for x in grid if x or y]
    scan.sort(key=lambda candidate: -target(encode(model, candidate))[0])
    return _best(model, None, [theta, *scan[:2]])


def _plane_pilot(spec: Specification, domain: Domain) -> Array:
    """Fit from no drift, and from where the data seems to move, each with neighbours upwind.

    A field can forget by damping or by diffusion, and the posterior may have a mode for each.
    """
    data, found = spec.observations, []
    for drift in of_points(data, spec.least_squares()[2]):
        damped = _with_drift(spec.guess, drift)
        rough = _pilot_model(place(spec, domain, damped, rough=True))
        damped = _best(rough, None, [damped], rounds=2)
        diffused = damped.copy()
        diffused[[RHO0, ZETA, RHO1, GAMMA]] = damped[RHO0] / 2, 0.05, damped[RHO0], 1.2
        for theta in (damped, _best(rough, None, [diffused], rounds=2)):
            found.append((Density(rough, None, theta).logp(encode(rough, theta)), theta))
    return max(found, key=lambda pair: pair[0])[1]
