"""The random variable of a field, given its solver. The distributions and `build_model` use it."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorLike, TensorVariable

from .._core.basis import Basis, make_basis
from .._core.jit import Array
from .._core.vecchia.table import NAMES, is_valid
from .._data.domain import Domain
from .._data.embedding import Embedding
from .._data.observations import Observations
from .._solvers import Field
from .._solvers.kalman import KalmanSolver
from .._solvers.low_rank import LowRankSolver
from .._solvers.spectral import SpectralSolver
from .._solvers.vecchia import VecchiaSolver
from . import building, static
from .arguments import FieldArguments
from .layout import Inputs, Layout, is_zero
from .process import AdvectionDiffusion
from .starts import at_start, random_in
from .variable import LowRankRV, SpectralRV
from .vecchia import VecchiaLayout, VecchiaRV


class _Spectral(Continuous):
    rv_type = SpectralRV
    rv_op = SpectralRV.rv_op


class _LowRank(Continuous):
    rv_type = LowRankRV
    rv_op = LowRankRV.rv_op


class _Vecchia(Continuous):
    rv_type = VecchiaRV
    rv_op = VecchiaRV.rv_op


def spectral_solver(
    arguments: FieldArguments,
    field: Field,
    data: Observations,
    domain: Domain,
    basis: Basis | None = None,
) -> SpectralSolver:
    """Return a grid's solver. Without a nugget, the modes that are left out are absent."""
    basis = basis or make_basis(domain.shape, domain.spacing, field.n_modes)
    if is_zero(building.as_float(arguments.tau2)):
        basis = basis.reduced
    return SpectralSolver(field, data, domain, field.names, field.n_modes, basis)


def kalman_variable(
    arguments: FieldArguments,
    solver: KalmanSolver,
    embedding: Embedding,
    shape: tuple[int, ...],
    /,
    **kwargs: Any,
) -> TensorVariable:
    """Return the variable on a solver's cells, whose whole ``shape`` has any replicates first."""
    if "drift" in kwargs:
        raise TypeError("drift is for SPDEAdvectionDiffusion on a grid. Use that, or drop it.")
    functions = solver.functions if isinstance(solver, LowRankSolver) else None
    field, basis = solver.field, solver.basis
    rank = 3 if functions is None else 2
    batch, n_times = shape[:-rank], shape[-rank]

    modes = arguments.process.modes(basis, n_times, batch)
    dt, rows = building.steps(
        building.per_step("dt", arguments.dt, n_times, batch), modes.rotation, n_times
    )
    mean = building.check_mean(arguments.mean, shape, rank)
    given = {"tau2": arguments.tau2, "inertia": arguments.inertia if field.order == 2 else 0}
    given |= arguments.static
    named = {name: building.check_batch(name, value, batch) for name, value in given.items()}
    values = [(modes.parameters | named).get(name, np.nan) for name in solver.names]
    inputs = Inputs(
        mean=mean,
        tau2=named["tau2"],
        noise_hint=building.check_hint(arguments.noise_hint, batch),
        rate=modes.rate,
        rotation=modes.rotation,
        forcing=modes.forcing,
        dt=dt,
        static=static.variances(named, basis) if field.static else np.zeros(1),
        inertia=named["inertia"],
        theta=pt.stack(pt.broadcast_arrays(*map(building.as_float, values)), axis=-1),
    )
    layout = Layout(solver, embedding, rows, functions, is_self_tuned=arguments.noise_hint is None)
    kind = _Spectral if functions is None else _LowRank
    return kind.dist(list(inputs), layout=layout, **kwargs | {"shape": shape})


def _vecchia_parameters(arguments: FieldArguments) -> TensorVariable:
    """Return the values of `NAMES` as one tensor."""
    assert isinstance(arguments.process, AdvectionDiffusion)
    given = {"static_sd": 0, "static_range": 1, "station_sd": 0, "tau2": arguments.tau2}
    given |= arguments.static
    named = {name: building.check_batch(name, value, ()) for name, value in given.items()}
    named |= arguments.process.scalars()
    return pt.stack([named[name] for name in NAMES])


def vecchia_solver(
    arguments: FieldArguments, field: Field, embedding: Embedding, is_observed: bool
) -> VecchiaSolver:
    """Return the solver, with neighbours that suit the parameters at their start."""
    data = embedding.data if is_observed else embedding.data.with_values(np.zeros_like)

    def reference() -> Array:
        start = at_start(_vecchia_parameters(arguments))
        if start is not None and is_valid(start):
            return start
        side = max(np.ptp(data.x), np.ptp(data.y))  # ordinary values for these places
        return np.array([side / 10, 1, 0.3, side / 25, 1, 0, 0, 0, 0.2, 1, 0.3, side / 3, 0.3])

    solver = VecchiaSolver.build(field, data, embedding.domain, NAMES, reference)
    assert isinstance(solver, VecchiaSolver)
    solver.check_memory(not is_observed, 0)
    return solver.refined(not is_observed) if arguments.neighbours is None else solver


def vecchia_variable(
    arguments: FieldArguments,
    solver: VecchiaSolver,
    embedding: Embedding,
    mean: TensorLike,
    **kwargs: Any,
) -> TensorVariable:
    """Return the variable in the user's order, given its mean in working order."""
    mean = embedding.outward(pt.broadcast_to(mean, embedding.data.seen.shape))
    hint = building.check_hint(np.inf if arguments.noise_hint is None else arguments.noise_hint, ())
    if random_in([hint]):
        raise ValueError(
            "noise_hint must be a number under the Vecchia approximation, and not an expression."
        )
    inputs = [pt.specify_shape(mean, embedding.source.shape), _vecchia_parameters(arguments), hint]
    return _Vecchia.dist(inputs, layout=VecchiaLayout(solver, embedding), **kwargs)
