"""Forecast a user's field on a wider grid than the model's, so that it does not wrap round."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._core.basis import Basis
from ..._core.gaps import impute
from ..._core.jit import Array
from ..._core.likelihood import SpectralGaussian
from ..._core.spectrum import PARAMETERS, SIGMA2, STATIC_NU
from ..._data.padding import for_forecast
from ..._pymc.layout import Inputs
from ..._pymc.replay import Index
from ..._solvers import KalmanLocations, spectral_support
from .field import OwnField


@dataclass(frozen=True, eq=False)
class Wider:
    """The SPDE of a field, on the domain of ``sites``. Only its values at the data carry over."""

    field: OwnField
    sites: KalmanLocations

    @classmethod
    def of(cls, field: OwnField, sites: KalmanLocations, draws: list[Index]) -> Wider | None:
        """Return one if a padded grid needs it, and its modes follow from the SPDE's parameters."""
        layout, embedding, inputs = field.layout, field.embedding, next(field.members(draws[0]))[1]
        is_whole = embedding.data.on_grid and layout.basis.reduced.size == layout.basis.n_cells
        is_steady = (inputs.rotation == inputs.rotation[0]).all() and not layout.has_flow
        is_even = np.ptp(paces := field.paces(inputs)) <= 1e-6 * paces.max()
        if embedding.padding == 0 or not (is_whole and is_steady and is_even):
            return None
        if not (inputs.rate > 0).all() or (found := field.parameters(draws)) is None:
            return None
        is_automatic = embedding.padding == "auto"
        domain = for_forecast(*found, embedding.data, embedding.domain, sites.steps, is_automatic)
        if domain is embedding.domain:
            return None
        labels = (*PARAMETERS, "nu", *["inertia"] * (layout.order == 2))
        labels += ("static_sd", "static_range") * layout.has_static
        whole = embedding.data.with_values(np.zeros_like)
        solver = spectral_support(whole, domain, None, "free", layout.init, labels)
        return cls(field, replace(sites, solver=solver))

    def draw(
        self, draw: Index, index: Index, inputs: Inputs, residuals: Array, rng: np.random.Generator
    ) -> Array:
        """Draw one replicate's field at the sites."""
        field, solver, basis = self.field, self.sites.solver, self.field.layout.basis
        eight, nu = field.parameters_at(draw, index, inputs)
        inertia = [float(inputs.inertia) / field.paces(inputs).mean()] * (field.layout.order == 2)
        static = (
            _size_and_range(inputs.static, field.solver.basis) if field.layout.has_static else []
        )
        theta = np.r_[eight, float(inputs.tau2), nu, inertia, static]
        variance = (basis.waves[2] * inputs.forcing / inputs.rate).sum() / basis.n_cells
        theta[SIGMA2] = variance / solver.variances(theta[None])[0]
        gaussian, values = solver.gaussian(theta), solver.embed(field.embedding.crop(residuals))
        assert isinstance(gaussian, SpectralGaussian)
        whole = impute.redraw(gaussian, np.nan_to_num(values), np.isnan(values), rng)[0]
        return self.sites.draw(theta, (gaussian, whole), False, rng)


def _size_and_range(variances: Array, basis: Basis) -> list[float]:
    """Return a static field's sd and range, from its variance in each mode of a whole basis."""
    kx, ky, share = basis.waves
    if variances[0] == 0:
        return [0.0, 1.0]
    fall = (variances[0] / share[0]) / (variances[-1] / share[-1])  # from the constant mode
    rho0 = math.sqrt(fall ** (1 / (STATIC_NU + 1)) - 1) / math.hypot(kx[-1], ky[-1])
    return [math.sqrt(2 * share @ variances / basis.n_cells), 2 * rho0]
