"""Choose the domain, and climb from the pilot's parameters to near the mode."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from .._core.jit import Array
from .._data import padding
from .._data.domain import Domain
from .._model.density import Density
from .._model.model import Model
from .._model.placing import ROUGH_ROWS, place
from .._model.specification import Specification
from .imputation import Schedule, make_schedule
from .optimise import Point, ascend, curvature, maximise, whitening
from .pilot import encode, pilot, tamed, with_some_noise


@dataclass(frozen=True)
class Start:
    """A model, coordinates near its mode, the latent values completed there, and their schedule."""

    model: Model
    z: Array
    latent: Array | None
    schedule: Schedule = field(default_factory=Schedule)
    factor: Array | None = None  # a rough one of the posterior's covariance, if the climb had one

    @property
    def theta(self) -> Array:
        """The working parameters."""
        return self.model.coordinates.values(self.z)[1]

    def density(self, with_prior: bool = True) -> Density:
        """Return the density given the completed values."""
        return Density(self.model, self.latent, self.theta, with_prior)


def find_start(
    spec: Specification, rng: np.random.Generator, domain: Domain | None = None
) -> Start:
    """Return where to start sampling, on the given domain or on one that suits the data."""
    if spec.neighbours is not None:
        return _on_plane(spec, rng)
    data, automatic = spec.observations, domain is None and spec.padding == "auto"
    domain = domain or padding.first_domain(data, spec.padding)
    place(spec, domain)  # refuses what is too large, before the pilot
    theta = pilot(spec, domain)
    if automatic:
        domain = padding.auto_padded(theta, spec.smoothness(theta), data, domain)
    model = place(spec, domain)
    if not model.is_complete:
        theta = with_some_noise(theta, spec)
        if spec.base_priors == "spate":
            theta = _summit(tamed(model), theta, rng).theta
    for start in _climb(model, theta, rng):
        wanted = (
            padding.auto_padded(start.theta, spec.smoothness(start.theta), data, domain)
            if automatic
            else domain
        )
        if (padding.padding_of(wanted) > 1.3 * padding.padding_of(domain)).any():
            start = _summit(place(spec, wanted), start.theta, rng)
            break
    if start.latent is None:
        return start
    model, latent = _guided(start.model, start.theta, start.latent)
    return Start(model, start.z, latent, make_schedule(model, start.theta, latent, rng))


def _climb(model: Model, theta: Array, rng: np.random.Generator) -> Iterator[Start]:
    """Yield ever better starts. With unseen cells, climb and draw them in turn, until it stays."""
    z, missing = encode(model, theta), model.support.missing
    if model.is_complete:
        yield Start(model, maximise(Density(model, None, theta), z).z, None)
        return
    theta = model.coordinates.values(z)[1]
    model = replace(model, guide=theta)
    latent, gains = model.latent(theta), [math.inf]
    latent[missing] = model.spec.named(theta).get("intercept", 0.0)
    for round_ in range(40 if len(z) else 0):
        if round_ > 0 and gains[-1] > 100 * len(z):
            model, latent = _guided(model, theta, latent)
        # The first rounds need exact draws, to wipe out the arbitrary values they start from.
        solve = bool(missing.any()) and (round_ < 2 or model.bands is not None)
        schedule = Schedule(solve, 8 if latent.size < 1e5 else 60)
        target = Density(model, schedule.update(model, theta, latent, True, rng), theta)
        point = maximise(target, z, 0.5, rounds=1)
        gains.append(point.logp - target(z)[0])
        z, theta = point.z, model.coordinates.values(point.z)[1]
        latent = target.latent_at(theta)
        # At the mode, a fresh draw of the unseen cells is worth under one unit per coordinate.
        if round_ >= 3 and max(gains[-2:]) < len(z):
            break
        if round_ >= 3:
            yield Start(model, z, latent)
    yield Start(model, z, latent)


def _summit(model: Model, theta: Array, rng: np.random.Generator) -> Start:
    return deque(_climb(model, theta, rng), maxlen=1)[0]


def _guided(model: Model, theta: Array, latent: Array) -> tuple[Model, Array]:
    """Give a model a new guide, and move the missing values along with their mean."""
    new, beta = replace(model, guide=theta), model.spec.named(theta).get("beta", [])
    return new, latent + np.tensordot(beta, new.design - model.design, 1)


def _on_plane(spec: Specification, rng: np.random.Generator) -> Start:
    """Climb with neighbours that suit the pilot's parameters."""
    domain = padding.station_domain(spec.observations)
    place(spec, domain)  # refuses what is too large, before the pilot
    theta = with_some_noise(pilot(spec, domain), spec)
    model = place(spec, domain, theta)
    z = encode(model, theta)
    if not model.is_complete:
        return _with_censored(model, z, rng)
    target = guiding = Density(model, None, theta)
    scale = spec.observations.seen.sum() / ROUGH_ROWS
    if scale > 2:  # a sample of the rows gives the curvature, for a fraction of the cost
        guiding = Density(place(spec, domain, theta, rough=True), None, theta)
    factor = whitening(curvature(guiding, z) * (scale if scale > 2 else 1.0))
    best = ascend(target, Point(z, *target(z)), factor, 0.1, 60)
    return Start(model, best.z, None, factor=factor)


def _with_censored(model: Model, z: Array, rng: np.random.Generator) -> Start:
    """Draw the censored values and take a few steps uphill, in turn, until the mode stays."""
    theta, factor, gains = model.coordinates.values(z)[1], None, [math.inf]
    latent = model.latent(theta)
    schedule = make_schedule(model, theta, latent, rng)
    for round_ in range(60):
        target = Density(model, schedule.update(model, theta, latent, True, rng), theta)
        if factor is None or round_ in (3, 10, 25):
            factor = whitening(curvature(target, z, factor))
        start = Point(z, *target(z))
        z, logp, _ = ascend(target, start, factor, 0.5, 3)
        theta = model.coordinates.values(z)[1]
        latent, gains = target.latent_at(theta), [*gains[-2:], logp - start.logp]
        if round_ >= 5 and max(gains) < 2 * len(z):
            break
    model = place(model.spec, model.support.domain, theta)
    return Start(model, z, latent, schedule, factor)
