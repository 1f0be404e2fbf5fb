"""The chains of `fit`.

A chain's whole state is a small record of arrays, and advancing is a pure function of it. So a
chain gives the same draws whether it runs in one piece, in a thread, on a cluster, or from a file.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import count, islice
from typing import ClassVar, NamedTuple

import numpy as np

from .._core.jit import Array
from .._core.parallel import Portable, lazy, serial_blas
from .._model.density import Density, density_of
from .._model.model import Latent, Model
from . import hmc
from .chain import STATS, ChainState, Conditional, scattered, update
from .joint_move import JointMove, JointMoveSettings
from .latent import LatentUpdates
from .optimise import Point
from .start import Start


def first_state(start: Start, seed: np.random.SeedSequence, factor: Array) -> ChainState:
    """Start a chain near a model's start, with the latent variables as they are there."""
    state = scattered(start.density(), start.z, factor, np.random.default_rng(seed))
    return with_latent(state, start.model, start.latent)


def with_latent(state: ChainState, model: Model, latent: Latent) -> ChainState:
    """Put latent variables in a chain's state, and return that."""
    if latent.cells is not None:
        state.imputed = latent.cells[model.imputed]
    state.effects = latent.effects
    return state


class Update(NamedTuple):
    """A transition, the density that it was on, and the natural and working values it led to."""

    transition: hmc.Transition
    density: Density
    values: Array


@dataclass(frozen=True)
class Sampler(Portable):
    """What every chain shares: the model, its latent updates and the length of warm-up."""

    model: Model
    updates: LatentUpdates
    tune: int
    joint_settings: JointMoveSettings | None = field(default=None, kw_only=True)

    method: ClassVar[str] = "mcmc"

    @lazy
    def joint_move(self) -> JointMove | None:
        """The move of parameters and missing cells together, where that pays."""
        if self.joint_settings is None:
            return None
        return JointMove(self.model, *self.joint_settings)

    @property
    def transform_interval(self) -> int:
        """One update in so many moves a transform, whose gradient on a grid needs two FFTs."""
        return 2 if self.model.solver.has_costly_transform else 1

    def advance(self, state: ChainState, count: int) -> tuple[ChainState, Array, Array]:
        """Make ``count`` updates. Return the new state, and the draws and `STATS` after warm-up."""
        state, draws, stats = replace(state), [], []
        with self.resumed(state) as updates:
            for transition, density, (natural, theta) in islice(updates, count):
                if state.iteration > self.tune:
                    draws.append(natural)
                    logp = transition.point.logp + density.left_out(theta)
                    stats.append((logp, *transition[1:4], state.step_size))
        size = len(self.model.spec.entries)
        return state, np.reshape(draws, (-1, size)), np.reshape(stats, (-1, len(STATS)))

    def latent_of(self, state: ChainState) -> Latent:
        """Return a chain's latent variables. With nothing else to draw, it imputes no cells."""
        model = self.model
        is_idle = model.likelihood.is_gaussian and not (len(state.z) or len(state.effects))
        if model.is_complete or is_idle:
            return Latent(None, state.effects)
        cells = model.working_values(model.values(state.z, state.effects)[1])
        cells[model.imputed] = state.imputed
        return Latent(cells, state.effects)

    @contextmanager
    def resumed(self, state: ChainState) -> Iterator[Iterator[Update]]:
        """Give a chain's updates, without end. Its state follows them, and is whole on leaving."""
        rng = np.random.default_rng(0)
        rng.bit_generator.state = state.rng  # type: ignore[assignment]
        target = ModelTarget(self, state)

        def updates() -> Iterator[Update]:
            for _ in count():
                transition = update(target, state, self.tune, rng)
                target.point = transition.point
                yield Update(transition, target.density, target.values)

        with serial_blas():
            yield updates()
        with_latent(state, self.model, target.latent)
        state.rng = dict(rng.bit_generator.state)


class ModelTarget:
    """The `Target` of a `Model`."""

    density: Density

    def __init__(self, sampler: Sampler, state: ChainState) -> None:
        self.sampler, self.model = sampler, sampler.model
        schedule = sampler.updates.imputation
        self.updates = sampler.updates.imputing(long=max(schedule.long, schedule.deep))
        self.latent = sampler.latent_of(state)
        self.values = self.model.values(state.z, state.effects)
        self.point: Point | None = None  # on `density`, while that still holds
        # Whitened random effects barely hold the parameters back, so they do not count.
        self.latent_share = self.model.imputed_share

    def update_latent(
        self, z: Array, iteration: int, is_tuned: bool, rng: np.random.Generator
    ) -> Conditional:
        """As `Target.update_latent`."""
        model, schedule, theta = self.model, self.updates.imputation, self.values[1]
        has_cells = self.latent.cells is not None
        moves_cells = has_cells and schedule.is_due(iteration)
        if moves_cells:
            thorough = iteration % schedule.every == 0
            self.latent = self.updates.of_cells(model, theta, self.latent, thorough, rng)
        if len(self.latent.effects):
            self.latent = self.updates.of_effects(model, theta, self.latent, rng)
            self.point = None

        has_transform = has_cells and model.coordinates.has_free_transform
        holds_transform = (
            has_transform and is_tuned and iteration % self.sampler.transform_interval > 0
        )
        held = model.coordinates.in_transform & holds_transform
        # Some updates move all the coordinates at once, so none relies on the joint move alone.
        moves_all = not holds_transform if has_transform else iteration % 5 == 4
        joint_move = self.sampler.joint_move
        if joint_move and moves_cells and is_tuned and not moves_all:
            z, self.latent = joint_move(z, self.latent, rng)
            held = held | joint_move.sharp
            theta = model.values(z, self.latent.effects)[1]

        if moves_cells or has_transform or self.point is None:
            self.density = density_of(model, self.latent, theta, held=holds_transform)
            self.point = Point(z, *self.density(z))
        interval = schedule.every if has_cells and not moves_cells else None
        return Conditional(self.density, self.point, held if held.any() else None, interval)

    def follow(self, z: Array) -> None:
        """As `Target.follow`."""
        self.values = self.density.values(z)
        self.latent = self.density.latent_at(self.values[1])
