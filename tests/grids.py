"""A grid's likelihood, straight from the kernels."""

import numpy as np
from dense import NINE, PARAMS

from pymc_spate._core.basis import default_spacing, make_basis
from pymc_spate._core.likelihood import SpectralLikelihood, gaussian_at
from pymc_spate._core.spectrum import SPDE, step_rows

THETA = np.array([PARAMS[name] for name in NINE])


def grid(shape, spacing=None, nu=1.0, dt=1.0, n_modes=None, init="stationary", seen=None, **slots):
    basis = make_basis(shape[1:], spacing or default_spacing(shape), n_modes)
    steps = step_rows(np.broadcast_to(dt, shape[0] - 1), np.ravel(dt)[0])
    seen = np.ones(shape[0], dtype=bool) if seen is None else seen
    return SpectralLikelihood(SPDE(basis, *steps, float(nu), init, **slots), seen)


def gaussian(likelihood, theta=THETA):
    return gaussian_at(likelihood, theta)


def value_and_gradient(likelihood, values, theta, level=0.0):
    spde, data = likelihood.spde, likelihood.to_data(values)
    stages = spde.stages(theta)
    d = likelihood.gradient(data, level, stages[0], theta[8], spde.static(theta), True)
    d_theta = spde.pull_back(theta, stages, d.dynamics, d.static)
    d_theta[8] = d.tau2
    return d.value, d_theta, likelihood.to_values(d.data), d.level
