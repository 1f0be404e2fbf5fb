"""Run the chains in rounds, so that they can pause between any two: to save, show or stop."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from .._core import limits
from .._core.arguments import check_count
from .._core.jit import Array
from .._core.parallel import check_client, count_cores, in_threads, serial_blas, share, using
from .._data.domain import Domain
from .._model.model import Model
from .._model.specification import Specification
from .._solvers import SOLVERS
from . import mixing
from .chain import STATS, ChainState
from .joint_move import plan_joint_move
from .notice import Notice, guessed_pace
from .sampler import Sampler, first_state
from .start import Start, find_start

_MANY_CELLS = 50_000


@dataclass(frozen=True)
class Chains:
    """Chains, with their draws (chain, draw, parameter) and statistics so far."""

    sampler: Sampler
    states: tuple[ChainState, ...]
    draws: Array
    stats: Array

    @property
    def model(self) -> Model:
        """What is sampled."""
        return self.sampler.model

    @property
    def progress(self) -> int:
        """The draws that each chain has kept or, during warm-up, minus the updates left of that."""
        return min(self.states[0].iteration - self.sampler.tune, 0) + self.draws.shape[1]


@dataclass(frozen=True)
class MCMC:
    """The exact method, with the arguments of `fit` that set it."""

    draws: int
    chains: int = 1
    tune: int | None = None
    cores: int | None = 1
    progressbar: bool = False
    client: Any = None
    ess: int | None = None

    advice: ClassVar[str] = (
        "method='laplace' is approximate and far faster, and ess=400 stops at enough draws."
    )

    def __post_init__(self) -> None:
        check_count("draws", self.draws)
        check_count("chains", self.chains)
        total = f"draws times chains is {self.draws * self.chains:,}"
        limits.check(self.draws * self.chains, limits.MOST_DRAWS, total, "Ask for fewer.")
        check_count("tune", 0 if self.tune is None else self.tune, least=0)
        check_count("ess", 1 if self.ess is None else self.ess)
        check_client(self.client)
        count_cores(self.cores)

    @cached_property
    def _notice(self) -> Notice:
        return Notice(self.advice)

    def _likely_updates(self, spec: Specification) -> float:
        """Return about how many updates the fit will cost, for each core."""
        per_chain = self._likely_draws(0) + self._tune(spec)
        return 40 + per_chain * self.chains / min(count_cores(self.cores), self.chains)

    def _likely_draws(self, done: int) -> float:
        """Return about how many draws each chain will end with, if it has not stopped yet."""
        if self.ess is None:
            return self.draws
        return min(self.draws, max(4 * self.ess / self.chains, 1.5 * done))

    def _tune(self, spec: Specification) -> int:
        """Return the length of warm-up. With much data, the start is nearly right."""
        is_large = spec.likelihood.exact.sum() > SOLVERS[spec.field.solver].ample_values
        return (30 if is_large else 150) if self.tune is None else int(self.tune)

    def begin(
        self, spec: Specification, seed: np.random.SeedSequence, domain: Domain | None = None
    ) -> Chains:
        """Find a start, and set up chains around it."""
        start_seed, *seeds = seed.spawn(self.chains + 1)
        self._notice.expect(guessed_pace(spec) * self._likely_updates(spec))
        with serial_blas(), using(count_cores(self.cores)), self._bar(transient=True) as bar:
            bar.add_task("Finding start values", total=None)
            start = find_start(spec, np.random.default_rng(start_seed), domain)
            sampler, states = self.set_up(start, seeds)
        draws, stats = (np.empty((self.chains, 0, n)) for n in (len(start.theta), len(STATS)))
        return Chains(sampler, states, draws, stats)

    def set_up(
        self, start: Start, seeds: list[np.random.SeedSequence]
    ) -> tuple[Sampler, tuple[ChainState, ...]]:
        """Return what the chains share, and the first state of each."""
        factor = start.metric()
        tune = self._tune(start.model.spec) if len(start.z) or self.tune else 0
        states = tuple(first_state(start, seed, factor) for seed in seeds)
        updates, joint = start.updates, plan_joint_move(start, factor)
        if joint and updates.imputation.short:  # which doubles the cost of a short update
            updates = updates.imputing(every=math.ceil(updates.imputation.every / 2))
        return Sampler(start.model, updates, tune, joint_settings=joint), states

    def sample(
        self,
        runs: Sequence[Chains],
        save: Callable[[Sequence[Chains]], None] = lambda _: None,
        interval: float = 60.0,
    ) -> Sequence[Chains]:
        """Continue until there are enough draws, and ``save`` every ``interval`` seconds.

        There is a run for each observation set, and all keep in step. Ctrl-C returns the draws so
        far.
        """
        chains, tune = len(runs[0].states), max(run.sampler.tune for run in runs)
        remotes = [None if self.client is None else share(self.client, run.sampler) for run in runs]
        done = min(run.progress for run in runs)
        if not any(run.states[0].iteration for run in runs):
            save(runs)
        count, pace, saved = 1, 0.0, time.monotonic()  # the pace is seconds for one chain's update
        with serial_blas(), self._bar() as bar:
            task = bar.add_task("Warming up", total=None, completed=tune + done)
            try:
                while (goal := self._goal(runs)) > done:
                    began, count = time.monotonic(), min(count, goal - done)
                    runs = [
                        self._advanced(run, remote, done + count, pace / len(runs))
                        for run, remote in zip(runs, remotes, strict=True)
                    ]
                    done, now = done + count, time.monotonic()
                    pace = (now - began) / (count * chains)
                    count = int(np.clip(min(4.0, interval / 2) / (pace * chains), 1, 4 * count))

                    label = f"Sampling {chains} chains" if done > 0 else "Warming up"
                    bar.update(task, total=tune + goal, completed=tune + done, description=label)
                    if now - began > 0.5 and tune + done > 4:  # past any compiling
                        left = self._likely_draws(max(done, 0)) - done
                        self._notice.expect(left * pace * chains)
                    # Save now if the next round would end after the interval does.
                    if now - saved + count * pace * chains >= interval:
                        save(runs)
                        saved = time.monotonic()
            except KeyboardInterrupt:
                save(runs)
                if not (kept := runs[0].draws.shape[1]):
                    raise
                message = f"Interrupted. The {kept} draws per chain so far are kept."
                warnings.warn(message, UserWarning, stacklevel=4)
                return runs
        save(runs)
        return runs

    def _advanced(self, run: Chains, remote: object, progress: int, pace: float) -> Chains:
        """Take chains on to some `Chains.progress`. ``remote`` is their sampler on any cluster."""
        count, sampler = progress - run.progress, run.sampler
        if count <= 0:
            return run
        if self.client is None:
            # Short updates are mostly Python, and threads would only fight for the GIL.
            is_large = run.model.imputed.size > _MANY_CELLS and sampler.method == "mcmc"
            cores = count_cores(self.cores) if is_large or pace > 2e-3 else 1
            results = in_threads(partial(sampler.advance, count=count), run.states, cores)
        else:
            submit = partial(self.client.submit, type(sampler).advance, remote, pure=False)
            results = self.client.gather([submit(state, count) for state in run.states])
        states, draws, stats = zip(*results, strict=True)
        return Chains(sampler, states, np.hstack([run.draws, draws]), np.hstack([run.stats, stats]))

    def _goal(self, runs: Sequence[Chains]) -> int:
        """Return the number of draws per chain at which to stop, or to consider stopping."""
        if self.ess is None:
            return self.draws
        done, chains = runs[0].draws.shape[1], len(runs[0].states)
        look = mixing.next_look(done, self.ess, chains)
        if look == done and any(mixing.lacking(run.model, run.draws, self.ess) for run in runs):
            look = mixing.next_look(done + 1, self.ess, chains)
        return min(look, self.draws)

    def _bar(self, transient: bool = False) -> Progress:
        columns = BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(elapsed_when_finished=True)
        hidden = not self.progressbar
        return Progress("{task.description}", *columns, disable=hidden, transient=transient)
