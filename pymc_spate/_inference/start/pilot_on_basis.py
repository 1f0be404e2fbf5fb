"""Rough parameters of a field on a Fourier basis, with the drift on its heaviest peak.

On a grid, the candidates come from the lag-one cross-correlation, and a cheap fit picks among them.
At stations, they come from a scan of the likelihood.
"""

import math

import numpy as np
from scipy import fft, ndimage

from ..._core.jit import Array
from ..._core.spectrum import RHO1
from ..._core.velocity.peaks import of_frames
from ..._core.velocity.resampling import filled
from ..._data.domain import Domain, grid_domain
from ..._model.density import density_of
from ..._model.model import Model, build
from ..._model.specification import Specification
from .peaks import Peak
from .trials import best_peak, encode, pilot_model, weighed_against_no_drift, with_drift

_WIDE = 0.25  # the share of cells that are far from any data, in a wide mask
_EXCERPT, _RUN = 120_000, 6  # values in an excerpt, and frames in each of its runs
_TRADED = ("rho0", "sigma2", "static_sd", "static_range")


def pilot(spec: Specification, domain: Domain) -> tuple[Specification, Array]:
    """Return rough working parameters, and the model with a slow drift if the data shows none."""
    if spec.observations.on_grid:
        best = _grid_peak(pilot_model(build(spec, grid_domain(spec.observations))))
    else:
        best = _station_peak(pilot_model(build(spec, domain)))
    return weighed_against_no_drift(spec, best, None, lambda _: best.density.model)


def excerpt(spec: Specification) -> Specification:
    """Return a large grid's model on runs of frames from all along it, to find the way with."""
    data = spec.observations
    counts = spec.likelihood.exact.reshape(len(data.values), -1).sum(axis=1)
    wanted = math.ceil(_EXCERPT / (_RUN * data.values[0].size))
    frames = np.flatnonzero(counts)
    runs = frames[: len(frames) // _RUN * _RUN].reshape(-1, _RUN)
    if not data.on_grid or len(runs) < 3 * wanted:
        return spec
    totals = counts[runs].sum(axis=1)
    runs = runs[totals >= np.median(totals) / 2]
    chosen = runs[((np.arange(wanted) + 0.5) * len(runs) / wanted).astype(int)]
    part = spec.on(data.at_frames(chosen.ravel()))
    return part if (part.scales.covariates > spec.scales.covariates / 2).all() else spec


def _grid_peak(model: Model) -> Peak:
    spec, missing, theta = model.spec, model.solver.missing, model.spec.guess
    mean, _, residuals = spec.least_squares()
    if spec.field.velocity_field is None:
        candidates = [of_frames(residuals, spec.observations.steps, False)]
        if spec.field.static:  # and with the pattern that stays put taken out
            candidates.append(of_frames(residuals, spec.observations.steps, True))
        drifts = _distinct(np.vstack(candidates))
    else:
        drifts = spec.field.velocity_field.mean[None]
    cells = None
    if missing.any():
        cells = np.where(missing, mean + filled(_tiled(residuals)), model.working_values(theta))
    starts = [with_drift(theta, drift) for drift in drifts * model.solver.domain.spacing]
    best = best_peak(model, cells, starts)
    if spec.field.is_spatial and spec.field.static and spec.fixed.keys().isdisjoint(_TRADED):
        return best_peak(model, cells, [best.theta, _traded(spec, best.theta)])
    return best


def _traded(spec: Specification, theta: Array) -> Array:
    """Swap the sizes and ranges of one map's two fields. Either may be the one of small scales."""
    p, traded = spec.named(theta), theta.copy()
    per_rho0 = math.sqrt(8 * spec.smoothness(theta))
    traded[spec.slots_of(*_TRADED)] = (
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


def _station_peak(model: Model) -> Peak:
    theta, domain = best_peak(model, None, [model.spec.guess]).theta, model.solver.domain
    density = density_of(model, model.latent(), theta)
    # With diffusion at its fitted size, a wrong drift has already been smoothed away.
    sharp = theta.copy()
    sharp[RHO1] /= 2
    half, grid = np.multiply(domain.shape, domain.spacing) / 2, np.linspace(-0.8, 0.8, 9)
    scan = [with_drift(sharp, half * (y, x)) for y in grid for x in grid if x or y]
    scan.sort(key=lambda candidate: -density(encode(model, candidate))[0])
    return best_peak(model, None, [theta, *scan[:2]])
