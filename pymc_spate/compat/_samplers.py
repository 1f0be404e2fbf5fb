"""The two samplers of `spate_mcmc`, behind one interface.

Both give parameters in the fitting engine's order, `NAMES` and then the covariates' coefficients.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from .._core import impute
from .._core.jit import Array, Indices, Mask
from .._data.domain import Domain
from .._fitting.chain import STATS
from .._fitting.model import model_at
from .._fitting.parallel import serial_blas
from .._fitting.priors import BETA, INTERCEPT, LAM, MU_X, MU_Y, NAMES, TAU2
from .._fitting.problem import Dataset
from .._fitting.report import ConvergenceWarning
from .._fitting.run import Driver, begin, proceed
from .._fitting.start import find_start
from . import _arguments as check
from ._step import BETA_VARIANCE, PARAMETER_VARIANCE, AdaptiveRandomWalk, proposal_factor

# Reflections of the unseen cells in each iteration of the random walk. Spate's sweep has none.
_REFLECTIONS = 4


def slots_of_rows(n_covariates: int, tobit: bool) -> Indices:
    """Return where each row of ``Post`` is among the engine's parameters."""
    return np.array([*range(9), *range(BETA, BETA + n_covariates), *[LAM] * tobit])


def to_thetas(columns: Array, n_covariates: int, tobit: bool) -> Array:
    """Turn columns of ``Post`` into the engine's parameters, shape (draw, parameter)."""
    thetas = np.zeros((columns.shape[1], BETA + n_covariates))
    thetas[:, LAM] = 1.0
    thetas[:, slots_of_rows(n_covariates, tobit)] = columns.T
    return check.neutral(thetas)


def first_proposal(RWCov: Any, size: int, walked: Indices) -> Array:
    """Return ``RWCov`` over all ``size`` rows. It may be for the nine, or those that walk."""
    matrix = np.diag(np.where(np.arange(size) < 9, PARAMETER_VARIANCE, BETA_VARIANCE))
    if RWCov is not None:
        given = np.atleast_2d(check.array("RWCov", RWCov))
        options = {len(rows): rows for rows in (walked, np.arange(9), np.arange(size))}
        if given.shape != (len(given),) * 2 or len(given) not in options:
            raise ValueError(
                f"RWCov must be a square matrix of a size in {sorted(options)}, not {given.shape}."
            )
        matrix[np.ix_(options[len(given)], options[len(given)])] = given
        proposal_factor(matrix[np.ix_(walked, walked)], len(walked))
    return matrix


class FastSampler:
    """One chain of `pymc_spate.fit`. It warms up before its first draw."""

    def __init__(self, dataset: Dataset, domain: Domain, seed: np.random.SeedSequence) -> None:
        self._run = begin(dataset, 1, None, seed, False, domain=domain)

    def advance(self, total: int) -> tuple[Array, float]:
        """Return the first ``total`` draws (fewer after Ctrl-C), and the acceptance rate."""
        self._run = run = proceed(self._run, total, Driver(1, False))
        return run.draws[0], run.stats[0, :, STATS.index("acceptance_rate")].mean()


class WalkSampler:
    """Spate's sampler on the PyMC model: random walks, and Gibbs steps for what they leave.

    Parameters
    ----------
    theta : ndarray
        Start values.
    walked : ndarray of int
        The parameters that walk together. ``lam`` walks alone, and other coefficients are drawn
        from their full conditional.
    joint, power : dict
        Arguments of the two walks.
    """

    def __init__(
        self,
        dataset: Dataset,
        domain: Domain,
        seed: np.random.SeedSequence,
        theta: Array,
        walked: Indices,
        joint: dict[str, Any],
        power: dict[str, Any],
    ) -> None:
        self._rng, self._theta = np.random.default_rng(seed), theta.copy()
        self._draws: list[Array] = []
        self._accepted = 0.0
        with serial_blas():
            start = find_start(dataset, self._rng, domain)
        self._problem, self._peak, model = start.problem, start.theta[[MU_X, MU_Y]], model_at(start)
        starts = dict(zip(NAMES, theta, strict=False)) | {"beta": theta[BETA:]}
        for rv in model.free_RVs:
            if rv.name in starts:
                model.set_initval(rv, starts[rv.name])
        self._point = model.initial_point(random_seed=0)
        self._steps = []
        for slots, options in ((walked, joint), ([LAM] * dataset.is_tobit, power)):
            names = dict.fromkeys(NAMES[slot] if slot < BETA else "beta" for slot in slots)
            if names:
                with warnings.catch_warnings():
                    # A prior that is a Python function is called as one, under any backend.
                    warnings.filterwarnings("ignore", "Numba will use object mode")
                    variables, rng = [model[name] for name in names], self._rng.spawn(1)[0]
                    step = AdaptiveRandomWalk(variables, model=model, rng=rng, **options)
                self._steps.append((slots, step))
        self.walk = self._steps[0][1] if len(walked) else None
        self._gibbs = len(theta) > BETA and BETA not in walked
        self._observed = self._problem.spread_out(dataset.observations.values)
        self._design = start.problem.design
        self._design = self._design + dataset.averages.reshape(-1, *[1] * self._observed.ndim)
        self._dry: Mask = (self._observed == 0) & dataset.is_tobit
        self._absent: Mask = np.isnan(self._observed) & ("w_unobserved" in self._point)
        # The model has a value wherever one is imputed, even in a frame with no data.
        seen = dataset.seen | self._absent.any()
        self._layer = self._problem.layer_at(dataset.observations.steps, seen)

    def advance(self, total: int) -> tuple[Array, float]:
        """As `FastSampler.advance`."""
        try:
            with serial_blas():
                while len(self._draws) < total:
                    self._iterate()
        except KeyboardInterrupt:
            if not self._draws:
                raise
            warnings.warn(f"Interrupted. The {len(self._draws)} draws are kept.", stacklevel=4)
        return np.array(self._draws), self._accepted / len(self._draws)

    def warn_if_astray(self) -> None:
        """Warn if the drift ends far from its best peak. A walk seldom leaves a lesser one."""
        late = np.array(self._draws[len(self._draws) // 2 :])[:, [MU_X, MU_Y]]
        drift, cell = np.median(late, axis=0), self._problem.domain.spacing[0]
        far = np.abs(drift - self._peak) > np.maximum(4 * late.std(axis=0), 2 * cell)
        if len(late) >= 500 and far.any():
            warnings.warn(
                f"The random walk's drift ends near {drift.round(3)}, but a search of the "
                f"posterior finds its peak at {self._peak.round(3)}. The walk is probably stuck on "
                "a lesser peak. Start it from the better one with SV, or use sampler='hmc'.",
                ConvergenceWarning,
                stacklevel=4,
            )

    def _iterate(self) -> None:
        for slots, step in self._steps:
            self._point, stats = step.step(self._point)
            self._theta[slots] = step.position
            self._accepted += step is self.walk and stats[0]["accepted"]
        if self._gibbs or self._dry.any() or self._absent.any():
            self._gibbs_steps()
        self._draws.append(self._theta.copy())

    def _gibbs_steps(self) -> None:
        """Draw the coefficients if they do not walk, and then move the unseen cells."""
        theta, point, dry, absent = self._theta, self._point, self._dry, self._absent
        gaussian = self._layer.at(self._layer.spde.dynamics(theta), theta[TAU2])
        values = np.nan_to_num(self._observed) ** (1 / theta[LAM])
        if dry.any():
            values[dry] = -np.exp(point["w_depth_log__"])
        if absent.any():
            values[absent] = point["w_unobserved"]
        if self._gibbs:
            weights = -np.array([gaussian.score(column).ravel() for column in self._design])
            precision = weights @ self._design.reshape(len(weights), -1).T
            noise = np.linalg.cholesky(precision) @ self._rng.standard_normal(len(weights))
            theta[BETA:] = np.linalg.solve(precision, weights @ values.ravel() + noise)
            point["beta"] = theta[BETA:].copy()
        if dry.any() or absent.any():
            mean = theta[INTERCEPT] + np.tensordot(theta[BETA:], self._design, 1)
            upper = np.where(absent, np.inf, np.where(dry, -mean, -np.inf))
            values = mean + impute.sweep(gaussian, values - mean, upper, _REFLECTIONS, self._rng)
            if dry.any():
                point["w_depth_log__"] = np.log(np.maximum(-values[dry], 1e-300))
            if absent.any():
                point["w_unobserved"] = values[absent]
