"""Carry a mean from the data's places to the field's.

Any values will do in the padding, and in gaps where a covariate is unknown: those cells are
integrated out. But the coefficients mix best if the covariates go on there as the field would.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorLike, TensorVariable

from .._core.gaps import impute
from .._core.jit import Array, Mask
from .._core.likelihood import SpectralGaussian, SpectralLikelihood
from .._core.spectrum import SPDE, TAU2, ZETA, stationary_variances, step_rows
from .._data.covariates import timeless
from .._data.domain import basis_of, embed
from .._data.embedding import Embedding, as_covariate, matched
from . import building
from .lagrangian import into_frame
from .layout import evaluate, is_fixed, terms
from .starts import at_start

Typical = tuple[Array, float] | None  # the nine parameters and nu, at the start


def on_cells(
    mean: TensorLike, embedding: Embedding, typical: Typical
) -> tuple[TensorVariable, TensorVariable | None, Mask | None]:
    """Return a mean's part that is uniform in space, its rest, and where it is not known."""
    source, data, rank = embedding.source, embedding.data, embedding.rank
    lagrangian = embedding.lagrangian
    if isinstance(mean, xr.DataArray):
        mean = as_covariate("mean", mean, data, at_data=True)
        mean = matched("mean", timeless(mean, data.labels.time), source)
        mean = mean.reshape(np.trim_zeros(np.subtract(mean.shape, 1), "f") + 1)
    tensor = building.broadcastable_mean(mean, source.shape, rank)
    space = tuple(data.source.dims.index(dim) - rank for dim in data.labels.space)
    needed = ~np.isnan(embedding.inward(source.values))
    uniform, varying, blank = [], [], np.zeros(needed.shape, dtype=bool)
    for weight, term in terms(tensor, space):
        if term is None:
            uniform.append(embedding.inward(weight))
            continue
        term = embedding.inward(term)
        if is_fixed(term):
            values = evaluate(term)
            blank |= ~np.isfinite(values)
            if lagrangian:
                values = lagrangian.inward(
                    np.where(np.isfinite(values), values, np.nan) + 0 * needed
                )
            term = pt.as_tensor(_continued(values, embedding, typical))
        else:
            term = into_frame(term, lagrangian) if lagrangian else term
            term = _blended(term, embedding) if embedding.is_padded else term
        varying.append(embedding.inward(weight) * term)
    if lost := int((blank & needed).sum()):
        raise ValueError(
            f"mean is missing at {lost} places where the data is seen. Fill in its covariates, or "
            "mask the data there with data.where(covariate.notnull())."
        )
    level, rest = (pt.add(*x) if x else pt.zeros((1,) * rank) for x in (uniform, varying))
    start = at_start(level + rest)
    if start is not None and not np.isfinite(start).all():
        raise ValueError("mean must be finite. Fill the gaps of its covariates, with any number.")
    return level, (rest if varying else None), (blank if blank.any() else None)


def _bridge(inner: int, whole: int) -> Array:
    """Return the matrix that pads an axis with a smooth step from its last value to its first."""
    matrix = np.eye(whole, inner)
    share = np.sin(np.linspace(0, np.pi / 2, whole - inner + 2)[1:-1]) ** 2
    matrix[inner:, 0] += share
    matrix[inner:, -1] += 1 - share
    return matrix


def _blended(term: Any, embedding: Embedding) -> Any:
    """Pad an array or a tensor along each axis of the grid that it varies along."""
    shape, domain = getattr(term, "type", term).shape, embedding.domain
    if shape[-1] != 1:
        term = term @ _bridge(domain.inner[1], domain.shape[1]).T
    if shape[-2] != 1:
        term = _bridge(domain.inner[0], domain.shape[0]) @ term
    return term


def _continued(values: Array, embedding: Embedding, typical: Typical) -> Array:
    """Return a fixed array on all the cells, kriged where it has no value."""
    known, data, domain = np.isfinite(values), embedding.data, embedding.domain
    if known.all() and not embedding.is_padded:
        return values
    centre = values[known].mean() if known.any() else 0.0
    filled = np.where(known, values, centre)
    if not data.on_grid:
        return filled
    size = filled.std()
    filled = _blended(filled, embedding)
    if typical is None or size == 0:
        return filled
    gaussian, sd = _rough_field(embedding, *typical)
    shape = (*values.shape[:-3], *data.values.shape)
    missing = np.isnan(embed(domain, np.broadcast_to(np.where(known, 0.0, np.nan), shape)))
    whole = np.broadcast_to(filled, missing.shape).copy()
    for index in np.ndindex(shape[:-3]):
        with suppress(impute.SolverError):  # then the blend stays
            scaled = (whole[index] - centre) * sd / size
            kriged = impute.krige(gaussian, scaled, missing[index], tolerance=0.3, limit=500)[0]
            np.copyto(whole[index], centre + kriged * size / sd, where=missing[index])
    return whole


def _rough_field(embedding: Embedding, theta: Array, nu: float) -> tuple[SpectralGaussian, float]:
    """Return a field like the model's that is easy to solve for, and its standard deviation."""
    basis, steps, theta = basis_of(embedding.domain, None), embedding.data.steps, theta.copy()
    theta[ZETA] = max(theta[ZETA], 0.01)
    variance = stationary_variances(theta, nu, basis)[1].sum()
    spde = SPDE(basis, *step_rows(embedding.moved.lengths(steps)), nu, "stationary")
    likelihood = SpectralLikelihood(spde, np.ones(len(steps), dtype=bool))
    return likelihood.at(spde.dynamics(theta), max(theta[TAU2], 1e-3 * variance)), variance**0.5
