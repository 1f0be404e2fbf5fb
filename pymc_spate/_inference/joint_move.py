"""A trajectory that carries the missing cells of a large grid along, by their `Transport`.

It moves only the *sharp* coordinates: those that the data knows so well that the spectrum is linear
in them. Their posterior is then Gaussian, and two steps mirror them. The mean depends on none.
"""

import math
from typing import NamedTuple

import numpy as np

from .._core.gaps import transport
from .._core.gaps.products import GridProducts
from .._core.jit import Array
from .._core.likelihood import SpectralGaussian
from .._model.density import Density
from .._model.model import Model
from . import hmc
from .optimise import Point, curvature, whitening
from .start import Start

# It pays with so many cells, if it has this share of them to move, and if it widens the variance
# of the sharp coordinates by this factor.
_MANY, _LEAST_SHARE, _WIDER = 100_000, 0.1, 1.25
_BEND = 0.1  # the most that a sharp coordinate's effect departs from a line, over two sds


class JointMoveSettings(NamedTuple):
    """Where the flow is made linear, and a factor of the covariance, zero in all but sharp rows."""

    centre: Array
    factor: Array


def _gaussian(model: Model, z: Array) -> SpectralGaussian:
    gaussian = model.solver.gaussian(model.coordinates.values(z)[1])
    assert isinstance(gaussian, SpectralGaussian)
    return gaussian


def _either_side(model: Model, z: Array, steps: Array) -> tuple[Array, Array]:
    """Return the first and second differences of `transport.log_transfer`, for each row of steps."""
    up, down, (middle,) = (
        np.array([transport.log_transfer(_gaussian(model, own)) for own in points])
        for points in (z + steps, z - steps, [z])
    )
    return (up - down) / 2, up + down - 2 * middle


class _Path:
    """The log density and its gradient, as the cells follow each position that is asked for."""

    def __init__(self, joint_move: "JointMove", z: Array, latent: Array) -> None:
        self.joint_move, self.z, self.latent, self.log_jacobian = joint_move, z, latent.copy(), 0.0

    def __call__(self, z: Array) -> tuple[float, Array]:
        model, sharp, own = self.joint_move.model, self.joint_move.sharp, self.joint_move.transport
        (_, theta), _, prior, _ = model.coordinates.evaluate(z)
        if not math.isfinite(prior):
            return -math.inf, np.zeros(len(z))
        products = GridProducts(_gaussian(model, z), self.latent.shape)
        residuals = products.inward(self.latent - model.mean(theta))
        if (step := (z - self.z)[sharp]).any():
            if (change := own.change(products, residuals, step)) is None:
                return -math.inf, np.zeros(len(z))
            residuals += change
            self.latent += products.outward(change)
            self.z, self.log_jacobian = z.copy(), self.log_jacobian + float(own.traces @ step)
        logp, gradient = Density(model, self.latent, theta, held=True)(z)
        gradient[sharp] += own.pull(products, residuals)
        return logp + self.log_jacobian, gradient


class JointMove:
    """The move of a model's coordinates that are ``sharp``, and the ``transport`` of its cells."""

    def __init__(self, model: Model, centre: Array, factor: Array) -> None:
        sds, basis = np.linalg.norm(factor, axis=1), _gaussian(model, centre).likelihood.spde.basis
        self.model, self.factor, self.sharp = model, factor, sds > 0
        changes = _either_side(model, centre, np.diag(sds)[self.sharp])[0]
        slopes = changes / sds[self.sharp, None, None, None]
        self.transport = transport.Transport.of(basis, model.solver.missing, slopes)

    def move(self, z: Array, latent: Array, rng: np.random.Generator) -> Array:
        """Return the next position. The latent values follow it, in place."""
        path, length = _Path(self, z, latent), math.pi * rng.uniform(0.85, 1.05)
        end = hmc.single_try(path, Point(z, *path(z)), self.factor, length / 2, 2, rng)
        if end is None:
            return z
        latent[:] = path.latent
        return end.z


def plan_joint_move(start: Start, factor: Array) -> JointMoveSettings | None:
    """Return a carrier's settings, if its moves are clearly longer than the metric ``factor``'s."""
    model, z, latent = start.model, start.z, start.latent
    if latent is None or latent.size < _MANY or not model.spec.observations.on_grid or not len(z):
        return None
    if model.spec.n_modes or transport.weights_of(model.solver.missing).mean() < _LEAST_SHARE:
        return None
    sds = np.linalg.norm(factor, axis=1)
    line, bend = (
        np.linalg.norm(own.reshape(len(z), -1), axis=1)
        for own in _either_side(model, z, np.diag(2 * sds))
    )
    sharp = (bend < _BEND * line) & ~model.coordinates.in_link
    if not sharp.any():
        return None
    rough = np.zeros((len(z), sharp.sum()))
    rough[sharp] = np.linalg.cholesky(factor[sharp] @ factor[sharp].T)
    path = _Path(JointMove(model, z, rough), z, latent)

    def along(x: Array) -> tuple[float, Array]:
        logp, gradient = path(z + rough @ x)
        return logp, gradient @ rough

    wide = rough @ whitening(curvature(along, np.zeros(sharp.sum()), 30 * np.eye(sharp.sum())))
    ratios = np.square(wide[sharp]).sum(axis=1) / sds[sharp] ** 2
    if ratios.min() < 0.9 or np.median(ratios) < _WIDER:
        return None
    return JointMoveSettings(z, np.hstack([wide, np.zeros((len(z), (~sharp).sum()))]))
