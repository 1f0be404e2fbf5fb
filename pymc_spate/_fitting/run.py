"""Drive the chains in rounds, so that a run can pause between any two: to save, show or stop."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from .._core.jit import Array
from .._data.domain import Domain
from . import hmc
from .chain import STATS, ChainState, Plan, advance, first_state
from .parallel import in_threads, serial_blas, share
from .problem import Dataset, Problem
from .start import find_start


@dataclass(frozen=True)
class Run:
    """Chains, with their draws (chain, draw, parameter) and statistics so far."""

    problem: Problem
    plan: Plan
    states: tuple[ChainState, ...]
    draws: Array
    stats: Array


@dataclass(frozen=True)
class Driver:
    """How to run. ``save`` is called every ``interval`` seconds, and at the end."""

    cores: int
    progressbar: bool
    client: Any = None
    save: Callable[[Run], None] | None = None
    interval: float = 60.0


def begin(
    dataset: Dataset,
    chains: int,
    tune: int | None,
    seed: np.random.SeedSequence,
    progressbar: bool,
    domain: Domain | None = None,
) -> Run:
    """Find a start, and set up chains around it."""
    start_seed, *chain_seeds = seed.spawn(chains + 1)
    with serial_blas(), _bar(progressbar, transient=True) as bar:
        bar.add_task("Finding start values", total=None)
        start = find_start(dataset, np.random.default_rng(start_seed), domain)
        problem = start.problem
        factor = hmc.whitening(hmc.refined_curvature(start.target(), start.z))
        states = tuple(first_state(problem, start.z, start.values, s, factor) for s in chain_seeds)
    if tune is None:
        tune = 150 if len(start.z) else 0
    draws, stats = (np.empty((chains, 0, n)) for n in (len(start.theta), len(STATS)))
    return Run(problem, Plan(tune, start.schedule), states, draws, stats)


def _bar(show: bool, transient: bool = False) -> Progress:
    columns = (BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(elapsed_when_finished=True))
    return Progress("{task.description}", *columns, disable=not show, transient=transient)


def _advance(problem: Problem, plan: Plan, count: int, state: ChainState) -> tuple:
    with serial_blas():
        return advance(problem, plan, state, count)


def proceed(run: Run, total: int, driver: Driver) -> Run:
    """Continue until each chain has ``total`` draws. Ctrl-C returns the draws so far."""
    chains, tune, client = len(run.states), run.plan.tune, driver.client
    goal = run.states[0].iteration + total - run.draws.shape[1]
    goal += max(tune - run.states[0].iteration, 0)
    remote = share(client, run.problem) if client is not None else None
    count, pace, saved = 1, 0.0, time.monotonic()
    with serial_blas(), _bar(driver.progressbar) as bar:
        task = bar.add_task("Warming up", total=goal, completed=run.states[0].iteration)
        try:
            while (left := goal - run.states[0].iteration) > 0:
                began, count = time.monotonic(), min(count, left)
                if client is None:
                    # Short updates are mostly Python, and threads would only fight for the GIL.
                    cores = min(driver.cores, chains) if pace > 2e-3 else 1
                    work = partial(advance, run.problem, run.plan, count=count)
                    results = in_threads(work, run.states, cores)
                else:
                    futures = [
                        client.submit(_advance, remote, run.plan, count, state, pure=False)
                        for state in run.states
                    ]
                    results = client.gather(futures)
                states, draws, stats = zip(*results, strict=True)
                run = replace(
                    run,
                    states=states,
                    draws=np.concatenate([run.draws, draws], axis=1),
                    stats=np.concatenate([run.stats, stats], axis=1),
                )
                now = time.monotonic()
                pace = (now - began) / (count * chains)
                count = int(np.clip(min(2.0, driver.interval / 2) / (pace * chains), 1, 4 * count))
                label = f"Sampling {chains} chains" if run.draws.size else "Warming up"
                bar.update(task, completed=states[0].iteration, description=label)
                # Save now if the next round would end after the interval does.
                if driver.save and now - saved + count * pace * chains >= driver.interval:
                    driver.save(run)
                    saved = time.monotonic()
        except KeyboardInterrupt:
            if driver.save:
                driver.save(run)
            if not run.draws.size:
                raise
            message = f"Interrupted. The {run.draws.shape[1]} draws per chain so far are kept."
            warnings.warn(message, UserWarning, stacklevel=4)
            return run
    if driver.save:
        driver.save(run)
    return run
