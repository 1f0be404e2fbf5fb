"""An approximate posterior Cholesky factor at points, given pseudo-observations.

With ``U`` the prior's Vecchia factor, it is the incomplete Cholesky factor ``R``, on the same
pattern, for which ``R' R ~ U' U + diag(precisions)``. The rows are taken from last to first, and
each passes what is known of it back to its neighbours, in sums ``S`` that start at zero:

    R[i, i]  = sqrt(U[i, i]^2 + max(S[i, i] + precisions[i], 0))
    R[i, j]  = (U[i, i] U[i, j] + damping S[i, j]) / R[i, i]
    S[j, m] += U[i, j] U[i, m] - R[i, j] R[i, m]

Here ``j`` and ``m`` are neighbours of ``i``. The last line is dropped unless ``m`` is ``j`` or one
of its neighbours. With a full pattern and a damping of 1, the factor would be exact.
"""

import math

import numpy as np

from ..jit import LOG_2PI, Array, inlined, kernel
from ..parallel import lazy
from . import sparse
from .blocks import Blocks
from .covariance import Rows
from .likelihood import VecchiaGaussian, span

_index = np.uint32
# Only a share is used of what was passed back between two rows. The pattern drops terms that would
# cancel, and with too large a share the factor grows without bound. With too small a one it misses
# the large scales of a smooth field. These are the shares to choose among, and one to spare.
SAFE_DAMPING = 0.65
_DAMPINGS = SAFE_DAMPING, 0.8, 0.9, 0.95, 0.98
_PROBES = 4


@inlined
def _lay_out(members: Rows, prior: Array, posterior: Array, dense: Array, on: float) -> None:
    """Put a row's two sets of weights at its neighbours' places, or take them away."""
    for k in range(len(members) - 1):
        if members[k] != members[-1]:
            dense[_index(members[k]), 0], dense[_index(members[k]), 1] = (
                on * prior[k],
                on * posterior[k],
            )


@kernel
def _factorise(blocks: Blocks, weights: Array, precisions: Array, damping: float) -> Array:
    """Return each row's weights. Until its turn, they hold what later rows have passed back."""
    members, last = blocks.members, blocks.members.shape[1] - 1
    out, dense = np.zeros(members.shape), np.zeros((len(members), 2))
    for i in range(len(members) - 1, -1, -1):
        prior, posterior = weights[blocks.kind[i]], out[i]
        posterior[last] = math.sqrt(prior[last] ** 2 + max(posterior[last] + precisions[i], 0.0))
        for k in range(last):
            posterior[k] = (
                (prior[last] * prior[k] + damping * posterior[k]) / posterior[last]
                if members[i, k] != i
                else 0.0
            )
        _lay_out(members[i], prior, posterior, dense, 1.0)
        for k in range(last):
            j = _index(members[i, k])
            if j != i:
                a, b = prior[k], posterior[k]
                for m in range(last + 1):
                    at = _index(members[j, m])
                    out[j, m] += a * dense[at, 0] - b * dense[at, 1]
        _lay_out(members[i], prior, posterior, dense, 0.0)
    return out


@kernel
def _factorise_back(
    blocks: Blocks, weights: Array, out: Array, d_out: Array, d_weights: Array, damping: float
) -> Array:
    """Add the adjoint of `_factorise` to ``d_weights``. Return the gradient in the precisions.

    ``d_out`` becomes the gradient in what each row was passed.
    """
    members, last = blocks.members, blocks.members.shape[1] - 1
    dense, d_dense = np.zeros((len(members), 2)), np.zeros((len(members), 2))
    for i in range(len(members)):
        prior, d_prior = weights[blocks.kind[i]], d_weights[blocks.kind[i]]
        posterior, d_posterior = out[i], d_out[i]
        _lay_out(members[i], prior, posterior, dense, 1.0)
        _lay_out(members[i], prior, posterior, d_dense, 0.0)
        for k in range(last):
            j = _index(members[i, k])
            if j != i:
                a, b, d_a, d_b = prior[k], posterior[k], 0.0, 0.0
                for m in range(last + 1):
                    at, d = _index(members[j, m]), d_out[j, m]
                    d_a, d_b = d_a + d * dense[at, 0], d_b + d * dense[at, 1]
                    d_dense[at, 0] += d * a
                    d_dense[at, 1] += d * b
                d_dense[j, 0] += d_a
                d_dense[j, 1] += d_b
        for k in range(last):
            j = _index(members[i, k])
            d_posterior[k] = (d_posterior[k] - d_dense[j, 1]) / posterior[last] if j != i else 0.0
            d_posterior[last] -= d_posterior[k] * posterior[k]
            d_prior[k] += d_posterior[k] * prior[last] + d_dense[j, 0] * (j != i)
            d_prior[last] += d_posterior[k] * prior[k]
            d_posterior[k] *= damping
        d_prior[last] += d_posterior[last] * prior[last] / posterior[last]
        d_posterior[last] *= 0.5 / posterior[last] * (posterior[last] > prior[last])
        _lay_out(members[i], prior, posterior, dense, 0.0)
    return d_out[:, last].copy()


class VecchiaPosteriorFactor:
    """The factor, given each point's pseudo-observation precision.

    The static terms must be in the blocks of the rows.
    """

    def __init__(self, gaussian: VecchiaGaussian, precisions: Array, damping: float) -> None:
        assert not gaussian.apart
        self.gaussian = gaussian
        self.rows = gaussian.rows
        count = len(precisions)
        self.blocks = self.rows.blocks._replace(kind=span(0, count), counts=np.ones(count))
        self.weights = _factorise(self.rows.blocks, self.rows.weights, precisions, damping)
        self.damping = damping

    def colour(self, normals: Array) -> Array:
        """Return ``R^-1 normals``: the data that some whitened variables give."""
        return sparse.colour(self.blocks, self.weights, normals, np.empty(0))

    def colour_back(self, d_data: Array) -> Array:
        """Apply the transpose of `colour`."""
        return sparse.colour_back(self.blocks, self.weights, d_data)

    def whiten(self, data: Array) -> Array:
        """Undo `colour`."""
        return sparse.whiten(self.blocks, self.weights, data)

    def prior(self, data: Array) -> tuple[float, Array]:
        """Return the field's log density, with the log-determinant of `colour`, and its score."""
        blocks = self.rows.blocks
        weights = self.rows.weights
        errors = sparse.whiten(blocks, weights, data)
        score = -sparse.whiten_back(blocks, weights, errors, len(data))
        return self._constant - 0.5 * errors @ errors, score

    @lazy
    def _constant(self) -> float:
        ratios = self.rows.weights[self.rows.blocks.kind, -1] / self.weights[:, -1]
        return float(np.log(ratios).sum() - 0.5 * LOG_2PI * len(ratios))

    @property
    def log_det(self) -> float:
        """The log-determinant of `colour`."""
        return -float(np.log(self.weights[:, -1]).sum())

    def pull_back(self, data: Array, pairs: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        """Return the gradients in the parameters and the precisions, of a sum.

        It is `prior` at some data, plus ``d_data @ colour(whitened)`` for each pair of those two.
        """
        blocks = self.rows.blocks
        weights = self.rows.weights
        d_prior = sparse.products(blocks, -self.gaussian.whiten(data), data)
        d_prior[:, -1] += blocks.counts / weights[:, -1]
        return self._pull_back(d_prior, pairs, 1.0)

    def colour_vjp(self, whitened: Array, d_data: Array, d_log_det: float) -> Array:
        """Turn gradients in `colour` and `log_det` into one in the parameters."""
        d_prior = np.zeros(self.rows.weights.shape)
        return self._pull_back(d_prior, [(d_data, whitened)], d_log_det)[0]

    def _pull_back(
        self, d_prior: Array, pairs: list[tuple[Array, Array]], d_log_det: float
    ) -> tuple[Array, Array]:
        d_factor = np.zeros(self.weights.shape)
        d_factor[:, -1] = -d_log_det / self.weights[:, -1]
        for d_data, whitened in pairs:
            d_whitened = self.colour_back(d_data)
            data = self.colour(whitened)
            d_factor -= sparse.products(self.blocks, d_whitened, data)
        d_precisions = _factorise_back(
            self.rows.blocks, self.rows.weights, self.weights, d_factor, d_prior, self.damping
        )
        return self.rows.pull_back(d_prior), d_precisions


def best_damping(gaussian: VecchiaGaussian, precisions: Array) -> float:
    """Raise the damping while the next would still bring the factor closer.

    The error is ``|R'^-1 (U' U + diag(precisions)) R^-1 probe - probe|^2``, over normal probes.
    """
    normals = np.random.default_rng(0).standard_normal((_PROBES, len(precisions)))

    def error(damping: float) -> float:
        factor = VecchiaPosteriorFactor(gaussian, precisions, damping)
        total = 0.0
        for probe in normals:
            data = factor.colour(probe)
            product = factor.colour_back(precisions * data - factor.prior(data)[1])
            total += np.square(product - probe).sum()
        return total

    with np.errstate(all="ignore"):
        errors = [*map(error, _DAMPINGS)]
        best = max(int((np.diff(errors) < 0).cumprod().sum()) - 1, 0)
    return _DAMPINGS[best]
