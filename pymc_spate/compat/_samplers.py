"""The two samplers of `spate_mcmc`. Both give parameters in the model's order, not spate's."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.gaps import impute
from .._core.jit import Array, Indices, Mask
from .._core.likelihood import gaussian_at
from .._core.parallel import serial_blas
from .._core.spectrum import MU_X, MU_Y
from .._data.domain import Domain
from .._inference.chain import STATS
from .._inference.mcmc import MCMC
from .._inference.start import find_start
from .._model.specification import Specification
from .._pymc.export import to_pymc
from .._results.summary import ConvergenceWarning
from .._solvers.kalman import KalmanSolver
from . import _arguments as check
from ._step import BETA_VARIANCE, PARAMETER_VARIANCE, AdaptiveRandomWalk, proposal_factor

# Over-relaxation steps of the augmented data in each iteration. Spate's sweep has none.
_OVER_RELAXATIONS = 4


def first_proposal(RWCov: ArrayLike | None, size: int, walked: Indices) -> Array:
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

    def __init__(self, spec: Specification, domain: Domain, seed: np.random.SeedSequence) -> None:
        self._run = MCMC(1).begin(spec, seed, domain)

    def advance(self, total: int) -> tuple[Array, float]:
        """Return the first ``total`` draws (fewer after Ctrl-C), and the acceptance rate."""
        (self._run,) = MCMC(total).sample([self._run])
        return self._run.draws[0], self._run.stats[0, :, STATS.index("acceptance_rate")].mean()


class WalkSampler:
    """Spate's sampler on the PyMC model: random walks, and Gibbs steps for what they leave.

    It starts at ``theta``. The parameters ``walked`` move together, with the arguments ``joint``.
    ``lam`` walks alone, with ``power``, and other coefficients come from their full conditional.
    """

    def __init__(
        self,
        spec: Specification,
        domain: Domain,
        seed: np.random.SeedSequence,
        theta: Array,
        walked: Indices,
        joint: Mapping[str, Any],
        power: Mapping[str, Any],
    ) -> None:
        self._rng = np.random.default_rng(seed)
        self._theta = theta.copy()
        self._draws: list[Array] = []
        self._accepted = 0.0
        with serial_blas():
            start = find_start(spec, self._rng, domain)
        self._model = start.model
        self._peak = start.theta[[MU_X, MU_Y]]
        graph = to_pymc([start])
        starts = spec.named(theta)
        for rv in graph.free_RVs:
            if rv.name in starts:
                graph.set_initval(rv, starts[rv.name])
        self._point = graph.initial_point(random_seed=0)
        self._steps = []
        for slots, options in ((walked, joint), (spec.slots_of("lam"), power)):
            if names := dict.fromkeys(spec.parameters[slot].name for slot in slots):
                with warnings.catch_warnings():
                    # A prior that is a Python function is called as one, under any backend.
                    warnings.filterwarnings("ignore", "Numba will use object mode")
                    variables = [graph[name] for name in names]
                    rng = self._rng.spawn(1)[0]
                    step = AdaptiveRandomWalk(variables, model=graph, rng=rng, **options)
                self._steps.append((slots, step))
        self.walk = self._steps[0][1] if len(walked) else None
        self._gibbs = bool({*spec.slots_of("beta")} - {*walked})
        self._dry = start.model.likelihood.censored
        data = spec.observations
        self._absent: Mask = np.isnan(start.model.likelihood.y) & ("w_unobserved" in self._point)
        # The model has a value wherever one is imputed, even in a frame with no data.
        seen = data.seen | self._absent.any()
        assert isinstance(start.model.solver, KalmanSolver)
        self._likelihood = start.model.solver.likelihood_at(data.steps, seen)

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
        drift = np.median(late, axis=0)
        cell = self._model.solver.domain.spacing[0]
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
            if step is self.walk:
                self._accepted += stats[0]["accepted"]
        if self._gibbs or self._dry.any() or self._absent.any():
            self._gibbs_steps()
        self._draws.append(self._theta.copy())

    def _gibbs_steps(self) -> None:
        """Draw the coefficients if they do not walk, and then move the augmented data."""
        theta, point = self._theta, self._point
        dry, absent = self._dry, self._absent
        spec = self._model.spec
        likelihood = self._model.transform
        design = self._model.mean.columns
        gaussian = gaussian_at(self._likelihood, theta)
        values = likelihood.to_latent(np.nan_to_num(likelihood.y), spec.named(theta))
        if dry.any():
            values[dry] = -np.exp(point["w_depth_log__"])
        if absent.any():
            values[absent] = point["w_unobserved"]
        if self._gibbs:
            weights = -np.array([gaussian.score(column).ravel() for column in design])
            precision = weights @ design.reshape(len(weights), -1).T
            noise = np.linalg.cholesky(precision) @ self._rng.standard_normal(len(weights))
            point["beta"] = np.linalg.solve(precision, weights @ values.ravel() + noise)
            theta[spec.slots["beta"]] = point["beta"]
        if dry.any() or absent.any():
            mean = spec.observed.fixed_effects.mean(spec.named(theta), design)
            upper = np.where(absent, np.inf, np.where(dry, -mean, -np.inf))
            moved = impute.sweep(gaussian, values - mean, upper, [_OVER_RELAXATIONS], self._rng)
            values = mean + moved
            if dry.any():
                point["w_depth_log__"] = np.log(np.maximum(-values[dry], 1e-300))
            if absent.any():
                point["w_unobserved"] = values[absent]
