"""A trajectory of the parameters that takes the missing cells of a large grid along.

The cells follow by a `Transport`. Only the *sharp* coordinates move: those that the data knows so
well that the spectrum is linear in them. Their posterior is then Gaussian, and two steps mirror
them. The mean depends on none.
"""

import math
from typing import NamedTuple

import numpy as np

from .._core.gaps import transport
from .._core.gaps.products import GridProducts
from .._core.jit import Array
from .._core.likelihood import SpectralGaussian
from .._model.density import density_of
from .._model.model import Latent, Model
from .._solvers.spectral import SpectralFactor
from . import hmc
from .optimise import Point, curvature, whitening
from .start import Start

# It pays with so many cells, if it has this share of them to move, and if it widens the variance
# of the sharp coordinates by this factor.
_MANY, _LEAST_SHARE, _WIDER = 100_000, 0.1, 1.25
_BEND = 0.1  # the most that a sharp coordinate's effect departs from a line, over two sds


class JointMoveSettings(NamedTuple):
    """Where the transport is made linear, and a factor of the covariance in the sharp rows."""

    centre: Array
    factor: Array


def _filter(model: Model, z: Array) -> SpectralGaussian:
    factor = model.solver.factor(model.coordinates.values(z)[1])
    assert isinstance(factor, SpectralFactor)  # no other solver has missing cells
    return factor.filter


def _differences(model: Model, z: Array, steps: Array) -> tuple[Array, Array]:
    """Return the first and second differences of `log_transfer`, for each row of steps."""
    up, down, (middle,) = (
        np.array([transport.log_transfer(_filter(model, point)) for point in points])
        for points in (z + steps, z - steps, [z])
    )
    return (up - down) / 2, up + down - 2 * middle


class _Path:
    """The log density and its gradient, as the cells follow each position that is asked for."""

    def __init__(self, move: "JointMove", z: Array, latent: Latent) -> None:
        assert latent.cells is not None
        self.move, self.z, self.log_jacobian = move, z, 0.0
        self.cells = latent.cells.copy()
        self.latent = latent._replace(cells=self.cells)

    def __call__(self, z: Array) -> tuple[float, Array]:
        model, sharp, cell_map = self.move.model, self.move.sharp, self.move.transport
        if not math.isfinite(model.coordinates.evaluate(z)[2]):
            return -math.inf, np.zeros(len(z))
        theta = model.values(z, self.latent.effects)[1]
        products = GridProducts(_filter(model, z), self.cells.shape)
        residuals = products.inward(self.cells - model.mean(theta))
        step = (z - self.z)[sharp]
        if step.any():
            change = cell_map.change(products, residuals, step)
            if change is None:
                return -math.inf, np.zeros(len(z))
            residuals += change
            self.cells += products.outward(change)
            self.z = z.copy()
            self.log_jacobian += float(cell_map.traces @ step)
        logp, gradient = density_of(model, self.latent, theta, held=True)(z)
        gradient[sharp] += cell_map.pull(products, residuals)
        return logp + self.log_jacobian, gradient


class JointMove:
    """The move of a model's coordinates that are ``sharp``, and the ``transport`` of its cells."""

    def __init__(self, model: Model, centre: Array, factor: Array) -> None:
        sds = np.linalg.norm(factor, axis=1)
        basis = _filter(model, centre).likelihood.spde.basis
        self.model, self.factor, self.sharp = model, factor, sds > 0
        changes = _differences(model, centre, np.diag(sds)[self.sharp])[0]
        slopes = changes / sds[self.sharp, None, None, None]
        self.transport = transport.Transport.of(basis, model.solver.missing, slopes)

    def __call__(self, z: Array, latent: Latent, rng: np.random.Generator) -> tuple[Array, Latent]:
        """Return the next position, and the latent variables there."""
        path, length = _Path(self, z, latent), math.pi * rng.uniform(0.85, 1.05)
        end = hmc.single_try(path, Point(z, *path(z)), self.factor, length / 2, 2, rng)
        return (z, latent) if end is None else (end.z, path.latent)


def plan_joint_move(start: Start, factor: Array) -> JointMoveSettings | None:
    """Return its settings, if its moves are clearly longer than those of the metric ``factor``."""
    model, z, missing = start.model, start.z, start.model.solver.missing
    if missing.size < _MANY or not missing.any() or not len(z) or not model.likelihood.is_gaussian:
        return None
    if model.spec.field.n_modes or transport.weights_of(missing).mean() < _LEAST_SHARE:
        return None
    sds = np.linalg.norm(factor, axis=1)
    line, bend = (
        np.linalg.norm(difference.reshape(len(z), -1), axis=1)
        for difference in _differences(model, z, np.diag(2 * sds))
    )
    sharp = (bend < _BEND * line) & ~model.coordinates.in_transform
    if not sharp.any():
        return None

    rough = np.zeros((len(z), sharp.sum()))
    rough[sharp] = np.linalg.cholesky(factor[sharp] @ factor[sharp].T)
    path = _Path(JointMove(model, z, rough), z, start.latent)

    def along(x: Array) -> tuple[float, Array]:
        logp, gradient = path(z + rough @ x)
        return logp, gradient @ rough

    wide = rough @ whitening(curvature(along, np.zeros(sharp.sum()), 30 * np.eye(sharp.sum())))
    ratios = np.square(wide[sharp]).sum(axis=1) / sds[sharp] ** 2
    if ratios.min() < 0.9 or np.median(ratios) < _WIDER:
        return None
    return JointMoveSettings(z, np.hstack([wide, np.zeros((len(z), (~sharp).sum()))]))
