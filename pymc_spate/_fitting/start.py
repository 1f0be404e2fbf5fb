"""Choose the domain and find start values.

The drift's likelihood has many sharp peaks, so a local search must begin near the right one. On a
grid, the candidates come from the lag-one cross-correlation, and a pilot fit to the unpadded,
roughly filled data picks among them. At stations, they come from a scan of the likelihood.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from .._core.jit import Array
from .._data.domain import Domain, grid_domain, padded
from . import geometry, hmc
from .memory import check_fit_memory
from .posterior import Conditional, Schedule, around_mean, make_schedule, update_unseen
from .priors import BETA, INTERCEPT, LAM, MU_X, MU_Y, RHO1, TAU2, make_priors, slots_of, tamed
from .problem import Dataset, Problem


@dataclass(frozen=True)
class Start:
    """A problem, coordinates near its mode, the values completed there, and their schedule."""

    problem: Problem
    z: Array
    values: Array | None
    schedule: Schedule = field(default_factory=Schedule)

    @property
    def theta(self) -> Array:
        """The working parameters."""
        return self.problem.coordinates.values(self.z)[1]

    def target(self, with_prior: bool = True) -> Conditional:
        """Return the density given the completed values."""
        return Conditional(self.problem, self.values, self.theta[LAM], with_prior)


def make_problem(dataset: Dataset, domain: Domain) -> Problem:
    """Put a dataset on a domain, if there is the memory for it."""
    settings, n_modes = dataset.settings, dataset.settings.n_modes
    if n_modes is None and not dataset.observations.on_grid:
        n_modes = geometry.auto_modes(dataset, domain)
    priors = make_priors(settings.base, settings.custom, settings.fixed, dataset.scales)
    problem = Problem(dataset, domain, n_modes, priors)
    check_fit_memory(problem)
    return problem


def find_start(dataset: Dataset, rng: np.random.Generator, domain: Domain | None = None) -> Start:
    """Return where to start sampling, on the given domain or on one that suits the data."""
    data, padding = dataset.observations, dataset.settings.padding
    automatic = domain is None and padding == "auto"
    if data.on_grid:
        inner = grid_domain(data)
        if domain is None:
            domain = inner if isinstance(padding, str) else padded(inner, padding)
        make_problem(dataset, domain)  # refuses what is too large, before the pilot
        theta = _grid_pilot(_pilot_problem(dataset, inner))
    else:
        if domain is None:
            inner = geometry.station_domain(data)
            side = max(inner.shape) * inner.spacing[0]
            fraction = 0.75 if isinstance(padding, str) else padding
            domain = geometry.with_padding(inner, np.full(2, fraction * side))
        theta = _station_pilot(_pilot_problem(dataset, domain))
    if automatic:
        domain = geometry.auto_padded(theta, dataset, domain)
    problem = make_problem(dataset, domain)
    if not problem.is_complete:  # the pilot's rough filling shows less noise than there is
        theta[TAU2] = max(theta[TAU2], 1e-3 * dataset.scales.spread**2)
        if dataset.settings.base == "spate":
            safe = replace(problem, priors=tamed(problem.priors, dataset.scales))
            theta = _summit(safe, theta, rng).theta
    for start in _climb(problem, theta, rng):
        wanted = geometry.auto_padded(start.theta, dataset, domain) if automatic else domain
        if (geometry.padding_of(wanted) > 1.3 * geometry.padding_of(domain)).any():
            start = _summit(make_problem(dataset, wanted), start.theta, rng)
            break
    return _scheduled(start, rng)


def _guess(problem: Problem) -> tuple[Array, Array]:
    """Return rough working parameters, and the residuals of a least-squares mean."""
    dataset, scales = problem.dataset, problem.dataset.scales
    residuals = dataset.working_values(dataset.start_lam) - scales.mean
    columns = dataset.design[:, dataset.seen] - dataset.averages[:, None]
    beta: NDArray[np.floating] = np.empty(0)
    if len(columns):
        beta = np.linalg.lstsq(columns.T, residuals[dataset.seen], rcond=None)[0]
        residuals[dataset.seen] -= beta @ columns
    variance = np.nanmean(residuals**2) or scales.spread**2
    length = math.sqrt(scales.cell * scales.extent)
    process = [length / 3, variance / 2, 0.3, length / 8, 1.2, 0.6, 0.0, 0.0, variance / 8]
    return np.array([*process, dataset.start_lam, scales.mean, *beta]), residuals


def _encode(problem: Problem, theta: Array) -> Array:
    """Return coordinates near some working parameters, where the prior is not zero."""
    coordinates = problem.coordinates
    z = coordinates.encode(theta)
    for name, prior in problem.priors.custom.items():
        slots = slots_of(name, len(theta) - BETA)
        if prior.typical and not math.isfinite(prior.logp(coordinates.values(z)[0, slots])):
            z[np.isin(coordinates.free, slots)] = [
                coordinates.unconstrain(slot, value)
                for slot, value in zip(slots, prior.typical, strict=True)
            ]
    return z


def _best(problem: Problem, values: Array | None, candidates: list[Array]) -> Array:
    """Optimise from each of several working parameters, and return the best result."""
    target = Conditional(problem, values, problem.dataset.start_lam)
    starts = {z.tobytes(): z for z in (_encode(problem, theta) for theta in candidates)}
    points = [hmc.maximise(target, z, 0.5, rounds=3) for z in starts.values()]
    best = max(points, key=lambda point: point.logp)
    if not math.isfinite(best.logp):
        raise ValueError(
            "The model gives the data no density at any start value. Check that priors and fixed "
            "are in the data's units, and that tau2 is not zero beside n_modes."
        )
    return problem.coordinates.values(best.z)[1]


def _with_drift(theta: Array, drift: Array) -> Array:
    moved = theta.copy()
    moved[[MU_Y, MU_X]] = drift
    return moved


def _pilot_problem(dataset: Dataset, domain: Domain) -> Problem:
    """Hold the Tobit power still: with its zeros taken as exact, data says nothing sound of it."""
    settings = dataset.settings
    fixed = settings.fixed | {"lam": np.array([dataset.start_lam])}
    custom = {name: prior for name, prior in settings.custom.items() if name != "lam"}
    priors = tamed(make_priors(settings.base, custom, fixed, dataset.scales), dataset.scales)
    return replace(make_problem(dataset, domain), priors=priors)


def _grid_pilot(problem: Problem) -> Array:
    theta, residuals = _guess(problem)
    drifts = _shifts(residuals, problem.dataset.observations.steps) * problem.domain.spacing
    values = None
    if problem.missing.any():
        values = problem.values(problem.dataset.start_lam)
        values[problem.missing] = (theta[INTERCEPT] + _nearest(residuals))[problem.missing]
    return _best(problem, values, [_with_drift(theta, drift) for drift in drifts])


def _nearest(values: Array) -> Array:
    """Fill each frame's NaN with the nearest value."""
    filled = np.zeros(values.shape)
    for frame, out in zip(values, filled, strict=True):
        if not np.isnan(frame).all():
            where = ndimage.distance_transform_edt(
                np.isnan(frame), return_distances=False, return_indices=True
            )
            out[:] = frame[tuple(where)]
    return filled


def _shifts(residuals: Array, steps: Array) -> Array:
    """Return candidate drifts ``(y, x)`` in cells per step: peaks of the cross-correlation."""
    frames = np.flatnonzero(~np.isnan(residuals).all(axis=(1, 2)))
    gaps, shape = np.diff(steps[frames]), residuals.shape[1:]
    if not len(gaps):
        return np.zeros((1, 2))
    gap = np.sort(gaps)[(len(gaps) - 1) // 2]
    pairs = np.flatnonzero(np.abs(gaps - gap) <= 0.15 * gap)[:100]
    cross, power = 0.0, 0.0
    for first, second in zip(frames[pairs], frames[pairs + 1], strict=True):
        pair = residuals[[first, second]]
        before, after = fft.rfft2(
            np.nan_to_num(pair - np.nanmean(pair, axis=(1, 2), keepdims=True))
        )
        cross, power = cross + after * before.conj(), power + np.abs(before) * np.abs(after)
    # The plain correlation follows the large features and the whitened one the small.
    power = np.asarray(power) + 1e-300
    coherence = np.abs(cross) / power
    fine, shifts = [n * (4 if n < 128 else 1) for n in shape], [np.zeros(2)]
    for weight in (1.0, power**-0.5, coherence**2 / power):
        spectrum = np.zeros((fine[0], fine[1] // 2 + 1), dtype=complex)
        spectrum[np.fft.fftfreq(shape[0], 1 / shape[0]).astype(int), : shape[1] // 2 + 1] = (
            cross * weight
        )
        peak = np.array(np.unravel_index(fft.irfft2(spectrum, fine).argmax(), fine)) / fine
        shift = ((peak + 0.5) % 1 - 0.5) * shape * (np.array(shape) > 1) / gap
        if np.abs(shift - shifts).max(axis=1).min() > 0.75:
            shifts.append(shift)
    return np.array(shifts)


def _station_pilot(problem: Problem) -> Array:
    theta = _guess(problem)[0]
    theta = _best(problem, None, [theta])
    # With diffusion at its fitted size, a wrong drift has already been smoothed away.
    sharp, target = theta.copy(), Conditional(problem, None, theta[LAM])
    sharp[RHO1] /= 2
    half = np.multiply(problem.domain.shape, problem.domain.spacing) / 2
    grid = np.linspace(-0.8, 0.8, 9)
    scan = [_with_drift(sharp, half * (y, x)) for y in grid for x in grid if x or y]
    scan.sort(key=lambda candidate: -target(_encode(problem, candidate))[0])
    return _best(problem, None, [theta, *scan[:2]])


def _climb(problem: Problem, theta: Array, rng: np.random.Generator) -> Iterator[Start]:
    """Yield ever better starts. With unseen cells, climb and draw them in turn, until it stays."""
    if problem.is_complete:
        target = Conditional(problem, None, theta[LAM])
        yield Start(problem, hmc.maximise(target, _encode(problem, theta)).z, None)
        return
    z = _encode(problem, theta)
    theta = problem.coordinates.values(z)[1]
    problem = replace(problem, guide=theta)
    values = problem.values(theta[LAM])
    values[problem.missing] = theta[INTERCEPT]
    gains = [math.inf]
    for round_ in range(40 if len(z) else 0):
        if round_ > 0 and gains[-1] > 100 * len(z):
            problem, values = _guided(problem, theta, values)
        # The first rounds need exact draws, to wipe out the arbitrary values they start from.
        solve = bool(problem.missing.any()) and (round_ < 2 or problem.bands is not None)
        schedule = Schedule(solve, 8 if values.size < 1e5 else 60)
        values = update_unseen(problem, schedule, theta, values, True, rng)
        target = Conditional(problem, values, theta[LAM])
        point = hmc.maximise(target, z, 0.5, rounds=1)
        gains.append(point.logp - target(z)[0])
        z, theta = point.z, problem.coordinates.values(point.z)[1]
        values = target.values_at(theta[LAM])
        # At the mode, a fresh draw of the unseen cells is worth under one unit per coordinate.
        if round_ >= 3 and max(gains[-2:]) < len(z):
            break
        if round_ >= 3:
            yield Start(problem, z, values)
    yield Start(problem, z, values)


def _summit(problem: Problem, theta: Array, rng: np.random.Generator) -> Start:
    return deque(_climb(problem, theta, rng), maxlen=1)[0]


def _scheduled(start: Start, rng: np.random.Generator) -> Start:
    """Choose how the unseen cells are updated."""
    if start.values is None:
        return start
    theta = start.theta
    problem, values = _guided(start.problem, theta, start.values)
    gaussian, mean = around_mean(problem, theta)
    schedule = make_schedule(problem, gaussian, values - mean, problem.upper - mean, rng)
    return Start(problem, start.z, values, schedule)


def _guided(problem: Problem, theta: Array, values: Array) -> tuple[Problem, Array]:
    """Give a problem a new guide, and move the missing values along with their mean."""
    new = replace(problem, guide=theta)
    shift = np.tensordot(theta[BETA:], new.design - problem.design, 1)
    return new, values + shift
