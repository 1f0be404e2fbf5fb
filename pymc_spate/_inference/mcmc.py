"""Run the chains in rounds, so that they can pause between any two: to save, show or stop."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from .._core import limits
from .._core.arguments import check_count
from .._core.jit import Array
from .._core.parallel import check_client, count_cores, in_threads, serial_blas, share, using
from .._data.domain import Domain
from .._model.specification import Specification
from . import mixing
from .chain import STATS, ChainState, Sampler, first_state
from .joint_move import plan_joint_move
from .notice import Notice, guessed_pace
from .start import Start, find_start

_MUCH_DATA = 50_000


@dataclass(frozen=True)
class Chains:
    """Chains, with their draws (chain, draw, parameter) and statistics so far."""

    sampler: Sampler
    states: tuple[ChainState, ...]
    draws: Array
    stats: Array

    @property
    def done(self) -> int:
        """The updates of each chain that count: those of warm-up, and the draws that are kept."""
        return min(self.states[0].iteration, self.sampler.tune) + self.draws.shape[1]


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
        each = self._likely_draws(0) + self._tune(spec)
        return 40 + each * self.chains / min(count_cores(self.cores), self.chains)

    def _likely_draws(self, done: int) -> float:
        """Return about how many draws each chain will end with, if it has not stopped yet."""
        if self.ess is None:
            return self.draws
        return min(self.draws, max(4 * self.ess / self.chains, 1.5 * done))

    def _tune(self, spec: Specification) -> int:
        """Return the length of warm-up. With much data, the start is nearly right."""
        is_large = spec.observations.on_grid and spec.family.exact.sum() > _MUCH_DATA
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
        states = tuple(first_state(start, own, factor) for own in seeds)
        schedule, carried = start.schedule, plan_joint_move(start, factor)
        if carried and schedule.short:  # which doubles the cost of a short update
            schedule = replace(schedule, every=math.ceil(schedule.every / 2))
        return Sampler(start.model, schedule, tune, carried=carried), states

    def sample(
        self, run: Chains, save: Callable[[Chains], None] = lambda _: None, interval: float = 60.0
    ) -> Chains:
        """Continue until there are enough draws, and ``save`` every ``interval`` seconds.

        Ctrl-C returns the draws so far.
        """
        chains, tune, client = len(run.states), run.sampler.tune, self.client
        remote = share(client, run.sampler) if client is not None else None
        if not run.states[0].iteration:
            save(run)
        count, pace, saved = 1, 0.0, time.monotonic()
        is_large = run.sampler.model.unseen.size > _MUCH_DATA and run.sampler.method == "mcmc"
        with serial_blas(), self._bar() as bar:
            task = bar.add_task("Warming up", total=None, completed=run.done)
            try:
                while (left := (goal := tune + self._goal(run)) - run.done) > 0:
                    began, count = time.monotonic(), min(count, left)
                    if client is None:
                        # Short updates are mostly Python, and threads would only fight for the GIL.
                        cores = count_cores(self.cores) if is_large or pace > 2e-3 else 1
                        work = partial(run.sampler.advance, count=count)
                        results = in_threads(work, run.states, cores)
                    else:
                        submit = partial(
                            client.submit, type(run.sampler).advance, remote, pure=False
                        )
                        results = client.gather([submit(state, count) for state in run.states])
                    states, drawn, noted = zip(*results, strict=True)
                    draws, stats = np.hstack([run.draws, drawn]), np.hstack([run.stats, noted])
                    run = Chains(run.sampler, states, draws, stats)
                    now = time.monotonic()
                    pace = (now - began) / (count * chains)
                    count = int(np.clip(min(4.0, interval / 2) / (pace * chains), 1, 4 * count))
                    label = f"Sampling {chains} chains" if run.draws.size else "Warming up"
                    bar.update(task, total=goal, completed=run.done, description=label)
                    if now - began > 0.5 and states[0].iteration > 4:  # past any compiling
                        likely = tune + self._likely_draws(run.draws.shape[1])
                        self._notice.expect((likely - run.done) * pace * chains)
                    # Save now if the next round would end after the interval does.
                    if now - saved + count * pace * chains >= interval:
                        save(run)
                        saved = time.monotonic()
            except KeyboardInterrupt:
                save(run)
                if not run.draws.size:
                    raise
                message = f"Interrupted. The {run.draws.shape[1]} draws per chain so far are kept."
                warnings.warn(message, UserWarning, stacklevel=4)
                return run
        save(run)
        return run

    def _goal(self, run: Chains) -> int:
        """Return the number of draws per chain at which to stop, or to consider stopping."""
        if self.ess is None:
            return self.draws
        done, settings = run.draws.shape[1], (self.ess, len(run.states))
        look = mixing.next_look(done, *settings)
        if look == done and mixing.lacking(run.sampler.model, run.draws, self.ess):
            look = mixing.next_look(done + 1, *settings)
        return min(look, self.draws)

    def _bar(self, transient: bool = False) -> Progress:
        columns = BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(elapsed_when_finished=True)
        hidden = not self.progressbar
        return Progress("{task.description}", *columns, disable=hidden, transient=transient)
