"""Rough parameters, with the drift on its heaviest peak.

The drift's likelihood has many sharp peaks, so a local search must begin near the right one. On a
grid and on the plane, the candidates come from the lag-one cross-correlation, and a cheap fit picks
among them. With a basis at stations, they come from a scan of the likelihood.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from .._core.jit import Array
from .._core.spectrum import RHO1, TAU2
from .._core.velocity.peaks import of_frames
from .._core.velocity.resampling import filled
from .._data.domain import Domain, grid_domain
from .._model.density import Density
from .._model.model import Model
from .._model.placing import place
from .._model.specification import Specification
from .peaks import (
    Peak,
    heaviest,
    may_be_still,
    shows_drift,
    slow_drift,
    without_drift,
)
from .plane_pilot import moving_peak, rough_model, still_peaks
from .trials import best_peak, encode, pilot_model, with_drift

_WIDE = 0.25  # the share of cells that are far from any data, in a wide mask
_EXCERPT, _RUN = 120_000, 6  # values in an excerpt, and frames in each of its runs
_TRADED = ("rho0", "sigma2", "static_sd", "static_range")


def pilot(spec: Specification, domain: Domain) -> tuple[Specification, Array]:
    """Return rough working parameters, and the model with a slow drift if the data shows none."""
    still = None
    if spec.observations.on_grid:
        best = _grid_pilot(pilot_model(place(spec, grid_domain(spec.observations))))
    elif spec.neighbours is None:
        best = _station_pilot(pilot_model(place(spec, domain)))
    else:
        stills = still_peaks(spec, domain)
        still, best = heaviest(stills), moving_peak(spec, domain, stills)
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
    theta = with_drift(moving.theta, np.zeros(2))
    if model.spec.neighbours is not None:
        model = rough_model(model.spec, domain, theta)
    return best_peak(without_drift(model), latent, [theta], rounds=2)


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


def _grid_pilot(model: Model) -> Peak:
    spec, missing, theta = model.spec, model.solver.missing, model.spec.guess
    (mean, _, residuals), latent = spec.least_squares(), None
    if spec.velocity_field is None:
        each = (
            of_frames(residuals, spec.observations.steps, own) for own in {False, bool(spec.static)}
        )
        drifts = _distinct(np.vstack([*each]))
    else:
        drifts = spec.velocity_field.mean[None]
    drifts = drifts * model.solver.domain.spacing
    if missing.any():
        latent = np.where(missing, mean + filled(_tiled(residuals)), model.latent(theta))
    best = best_peak(model, latent, [with_drift(theta, drift) for drift in drifts])
    if spec.is_spatial and spec.static and not spec.fixed.keys() & {*_TRADED}:
        return best_peak(model, latent, [best.theta, _traded(spec, best.theta)])
    return best


def _traded(spec: Specification, theta: Array) -> Array:
    """Swap the sizes and ranges of one map's two fields. Either may be the one of small scales."""
    p, traded = spec.named(theta), theta.copy()
    per_rho0 = math.sqrt(8 * spec.smoothness(theta))
    traded[[spec.slots[name] for name in _TRADED]] = (
        p["static_range"] / per_rho0,
        p["static_sd"] ** 2,
        math.sqrt(p["sigma2"]),
        p["rho0"] * per_rho0,
    )
    return traded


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
    theta, domain = best_peak(model, None, [model.spec.guess]).theta, model.solver.domain
    # With diffusion at its fitted size, a wrong drift has already been smoothed away.
    sharp, target = theta.copy(), Density(model, None, theta)
    sharp[RHO1] /= 2
    half, grid = np.multiply(domain.shape, domain.spacing) / 2, np.linspace(-0.8, 0.8, 9)
    scan = [with_drift(sharp, half * (y, x)) for y in grid for x in grid if x or y]
    scan.sort(key=lambda candidate: -target(encode(model, candidate))[0])
    return best_peak(model, None, [theta, *scan[:2]])
