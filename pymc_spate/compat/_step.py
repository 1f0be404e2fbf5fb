"""Spate's adaptive random walk, as a PyMC step."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.model.core import Model, modelcontext
from pymc.pytensorf import compile as compile_function
from pymc.step_methods.arraystep import BlockedStep
from pymc.step_methods.compound import StepMethodState
from pymc.util import get_random_generator
from pytensor.graph.replace import graph_replace
from pytensor.tensor.variable import TensorVariable

from .._core.arguments import Seed
from .._core.jit import Array
from .._core.spectrum import PARAMETERS
from .._pymc.layout import interpret
from .._versions import with_state
from . import _arguments as check

# Spate's first proposal variances.
PARAMETER_VARIANCE, BETA_VARIANCE = 0.005, 0.001


def proposal_factor(RWCov: ArrayLike, size: int) -> Array:
    """Check a proposal covariance, and return its Cholesky factor."""
    matrix = check.shaped("RWCov", RWCov, (size, size), "(values, values)")
    if not np.allclose(matrix, matrix.T, atol=0) or (np.linalg.eigvalsh(matrix) <= 0).any():
        raise ValueError("RWCov must be symmetric and positive definite.")
    return np.asarray(np.linalg.cholesky(matrix), dtype=float)


@dataclass(kw_only=True)
class _WalkState(StepMethodState):
    _factor: Array
    _count: int
    _last: dict[str, Array]
    _path: list[Array]
    _logp: float | None = None
    position: Array | None = None


@with_state(_WalkState)
class AdaptiveRandomWalk(BlockedStep):
    """Spate's joint Gaussian random walk, which learns its proposal from its own draws.

    The walk is on the variables' own scale, or its logarithm, whatever transforms PyMC gives them.
    From iteration ``BurnInCovEst + NCovEst`` on, every ``NCovEst`` iterations, the proposal becomes
    ``MultCov`` times the covariance of the draws after the first ``BurnInCovEst``. As in R, that
    goes on after tuning. Pass it as ``pm.sample(step=[...])``.

    Parameters
    ----------
    vars : list
        Continuous free variables. Their d values, in this order, make up the walk's position.
    RWCov : array, shape (d, d), optional
        The first proposal covariance. By default 0.005 times the identity.
    logInd : array of int, optional
        Positions, from 1, that walk on the log scale. By default those of the variables named
        ``rho0``, ``sigma2``, ``zeta``, ``rho1``, ``gamma`` and ``tau2``.
    adaptive : bool
    NCovEst, BurnInCovEst : int
    MultCov : float
    model : pm.Model, optional
        By default the enclosing one.
    rng : int or numpy.random.Generator, optional

    Attributes
    ----------
    RWCov : ndarray, shape (d, d)
        The latest proposal covariance, on the walk's scale.
    position : ndarray, shape (d,)
        The values after the latest step, on their own scale.
    """

    name = "adaptive_random_walk"
    stats_dtypes_shapes: ClassVar[dict[str, tuple[type, list[int]]]] = {
        "accepted": (np.float64, [])
    }

    def __init__(
        self,
        vars: TensorVariable | Sequence[TensorVariable],
        *,
        RWCov: ArrayLike | None = None,
        logInd: ArrayLike | None = None,
        adaptive: bool = True,
        NCovEst: int = 500,
        BurnInCovEst: int = 500,
        MultCov: float = 0.5,
        model: Model | None = None,
        rng: Seed = None,
        **kwargs: Any,
    ) -> None:
        model = modelcontext(model)
        given = list(vars) if isinstance(vars, list | tuple) else [vars]
        rvs = [model.values_to_rvs.get(variable, variable) for variable in given]
        if any(rv not in model.free_RVs or rv.dtype != "float64" for rv in rvs):
            raise ValueError("vars must be continuous free variables of the model.")
        self.vars = [model.rvs_to_values[rv] for rv in rvs]
        self.rng = get_random_generator(rng)
        self._period = check.whole("NCovEst", NCovEst, 2) if adaptive else 0
        self._skip = check.whole("BurnInCovEst", BurnInCovEst, 0)
        self._multiplier = check.positive("MultCov", MultCov)
        self._names = [value.name for value in model.value_vars]
        self._others = [value.name for value in model.value_vars if value not in self.vars]
        natural = model.replace_rvs_by_values(rvs)
        self._decode = interpret(model.value_vars, natural)
        first = model.initial_point(random_seed=0)
        shapes = [value.shape for value in self._decode(*(first[name] for name in self._names))]
        owners = np.repeat([rv.name for rv in rvs], [math.prod(shape) for shape in shapes])
        self._logged = np.isin(owners, [PARAMETERS[i - 1] for i in check.LOG_IND])
        if logInd is not None:
            self._logged = np.isin(range(len(owners)), check.indices("logInd", logInd, len(owners)))
        if RWCov is None:
            RWCov = PARAMETER_VARIANCE * np.eye(len(owners))
        self._first_factor = proposal_factor(RWCov, len(owners))
        self._density = _compile_density(model, rvs, shapes)
        self.reset_tuning()

    def reset_tuning(self) -> None:
        """Forget the last chain."""
        self._factor = self._first_factor
        self._count = 0
        self._last: dict[str, Array] = {}
        self._path: list[Array] = []

    @property
    def RWCov(self) -> Array:
        """The latest proposal covariance."""
        return self._factor @ self._factor.T

    def _evaluate(self, natural: Array, point: dict[str, Array]) -> tuple[float, list[Array]]:
        """Return the log density on the walk's scale, and the values for PyMC's point."""
        with np.errstate(all="ignore"):
            density, *values = self._density(natural, *(point[name] for name in self._others))
            logp = float(density) + np.log(natural[self._logged]).sum()
        # Outside a variable's bounds, its transform has no value.
        valid = math.isfinite(logp + sum(value.sum() for value in values))
        return (logp if valid else -math.inf), values

    def _catch_up(self, point: dict[str, Array]) -> None:
        """Take in whatever other steps have changed since the last call."""
        last = self._last
        changed = {n for n in self._names if not np.array_equal(point[n], last.get(n, np.nan))}
        if changed - {*self._others}:
            values = self._decode(*(point[name] for name in self._names))
            self.position = np.concatenate([np.ravel(value) for value in values])
            if not (self.position[self._logged] > 0).all():
                raise ValueError("logInd names a value that starts at or below zero. Leave it out.")
        if changed:
            self._logp = self._evaluate(self.position, point)[0]

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, float]]]:
        """Return the next point, and whether the proposal was accepted."""
        self._catch_up(point)
        move = self._factor @ self.rng.standard_normal(len(self._factor))
        natural = np.where(self._logged, self.position * np.exp(move), self.position + move)
        logp, values = self._evaluate(natural, point)
        accepted = bool(logp > self._logp - self.rng.standard_exponential())
        if accepted:
            self.position, self._logp = natural, logp
            point = point | {v.name: np.array(x) for v, x in zip(self.vars, values, strict=True)}
        # Copies, since PyMC's workers write each new point into the same buffers.
        self._last = {name: point[name].copy() for name in self._names}
        self._adapt()
        return point, [{"accepted": float(accepted)}]

    def _adapt(self) -> None:
        self._count += 1
        if not self._period or self._count <= self._skip:
            return
        self._path.append(np.log(self.position, out=self.position.copy(), where=self._logged))
        # With fewer distinct draws than values the covariance is singular, and the walk would
        # never leave their subspace.
        due = len(self._path) % self._period == 0
        if due and len(np.unique(self._path, axis=0)) > len(self._factor):
            covariance = np.atleast_2d(np.cov(self._path, rowvar=False))
            self._factor = np.asarray(np.linalg.cholesky(self._multiplier * covariance), float)


def _compile_density(
    model: Model, rvs: list[TensorVariable], shapes: list[tuple[int, ...]]
) -> Callable[..., list[Array]]:
    """Map the variables' own values, and the others, to the log density and transformed values."""
    natural = pt.dvector("natural")
    start = 0
    parts = {}
    for rv, shape in zip(rvs, shapes, strict=True):
        size = math.prod(shape)
        parts[rv] = natural[start : start + size].reshape(shape) if shape else natural[start]
        start += size
    values: dict[TensorVariable, TensorVariable] = {}
    for rv in model.free_RVs:  # in this order, since bounds may involve earlier ones
        if rv not in parts:
            continue
        transform = model.rvs_to_transforms[rv]
        value = parts[rv]
        if transform is not None:
            value = transform.forward(value, *rv.owner.inputs)
            value = graph_replace(model.replace_rvs_by_values([value]), values, strict=False)[0]
        values[model.rvs_to_values[rv]] = model.rvs_to_values[rv].type.filter_variable(value)
    logp = graph_replace(model.logp(jacobian=False), values, strict=False)
    others = [value for value in model.value_vars if value not in values]
    outputs = [logp, *(values[model.rvs_to_values[rv]] for rv in rvs)]
    return compile_function([natural, *others], outputs, on_unused_input="ignore")
