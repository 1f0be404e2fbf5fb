"""Choose the domain, and climb from the pilot's parameters to near the mode."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from .._core.jit import Array
from .._core.spectrum import TAU2
from .._data import padding
from .._data.domain import Domain
from .._model.density import Density, density_of
from .._model.model import Model
from .._model.placing import ROUGH_ROWS, is_cheap, place, with_enough_neighbours
from .._model.specification import Specification
from .._solvers import Spectral
from . import linked
from .imputation import ROUGH, Schedule, make_schedule
from .optimise import Point, ascend, curvature, maximise, refined_curvature, whitening
from .peaks import is_pulled
from .pilot import excerpt, pilot, with_some_noise
from .trials import encode, tamed

# A free nu must gain so much log density, in all and for each value, and rise so high. Where the
# many small scales fall off faster than the model's can, its range and variance grow without bound
# to come closer, and forecasts are far too wide.
_LEAST_GAIN, _GAIN_EACH, _SMOOTHER = 20.0, 0.002, 1.25
# A static field is ruled out once its sd is surely under this share of the data's. It would then
# hold the drift back by a few percent at most.
_NEGLIGIBLE_STATIC = 0.15

Suited = Callable[[Specification, Array], Domain]  # the domain that parameters call for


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
        return density_of(self.model, self.latent, self.theta, with_prior)

    def metric(self) -> Array:
        """Return a factor of the covariance given the completed values."""
        return whitening(refined_curvature(self.density(), self.z))


def find_start(
    spec: Specification, rng: np.random.Generator, domain: Domain | None = None
) -> Start:
    """Return where to start sampling, on the given domain or on one that suits the data."""
    if spec.is_linked:
        return _linked(spec, rng, domain)
    if spec.neighbours is not None:
        return _on_plane(spec, rng)
    spec = spec.lagrangian()
    if "static" in spec.may_add:
        spec = replace(spec, static=("field",))
    data, automatic = spec.observations, domain is None and spec.padding == "auto"
    first = domain or padding.first_domain(data, spec.padding)
    place(spec, first)  # refuses what is too large, before the pilot

    def suited(own: Specification, theta: Array) -> Domain:
        if not automatic:
            return first
        p, static = own.named(theta), 0.0
        if own.is_spatial and own.static:
            static = padding.static_reach(p["static_sd"], p["static_range"], own.scales.variance)
        return padding.auto_padded(theta, own.smoothness(theta), data, first, static)

    part = excerpt(spec)
    part, theta = pilot(part, first)
    model = place(part, suited(part, theta))
    if not model.is_complete:
        theta = with_some_noise(theta, spec)
        if spec.base_priors == "spate":
            theta = summit(tamed(model), theta, rng).theta
    start = _padded_summit(model, theta, suited, rng)
    if "static" in spec.may_add and _rules_out_static(start):
        plain = replace(start.model.spec, static=())
        start = summit(
            place(plain, start.model.solver.domain),
            _carried_over(start.theta, start.model.spec, plain),
            rng,
        )
    spec = replace(
        spec, nu=start.model.spec.nu, static=start.model.spec.static, slow_drift=part.slow_drift
    )
    domain, wanted = start.model.solver.domain, suited(spec, start.theta)
    if data.seen.size > 1e5 and math.prod(wanted.shape) < 0.9 * math.prod(domain.shape):
        domain = wanted
    if start.model.spec.observations is not data or domain is not start.model.solver.domain:
        start = summit(place(spec, domain), start.theta, rng)
    if start.latent is None:
        return start
    model, latent = start.model, start.latent
    if _change(model, start.theta) > 0.5:
        model, latent = _guided(model, start.theta, latent)
    return Start(model, start.z, latent, make_schedule(model, start.theta, latent, rng))


def _padded_summit(model: Model, theta: Array, suited: Suited, rng: np.random.Generator) -> Start:
    """Climb, and go on with a wider model or more padding as soon as either is called for."""
    may_free_nu = "nu" in model.spec.may_add and model.spec.nu != "free"
    for start in _climb(model, theta, rng):
        if may_free_nu and (smoother := _with_free_nu(start)):
            return _padded_summit(*smoother, suited, rng)
        may_free_nu = False
        wanted = suited(model.spec, start.theta)
        if (padding.padding_of(wanted) > 1.3 * padding.padding_of(model.solver.domain)).any():
            return summit(place(model.spec, wanted), start.theta, rng)
    return start


def _carried_over(theta: Array, old: Specification, spec: Specification) -> Array:
    """Return one model's working parameters for another, with a guess at any new ones."""
    known = dict(zip(old.labels, theta, strict=True))
    return np.array([known.get(*pair) for pair in zip(spec.labels, spec.guess, strict=True)])


def _with_free_nu(start: Start) -> tuple[Model, Array] | None:
    """Return the model with its smoothness free, and its parameters, if the data calls for that."""
    spec = replace(start.model.spec, nu="free")
    model, theta, latent = (
        place(spec, start.model.solver.domain),
        _carried_over(start.theta, start.model.spec, spec),
        None,
    )
    if start.latent is not None:
        latent = _with_mean_of(model, start.model, theta, start.latent)
    best = maximise(Density(model, latent, theta), encode(model, theta), 0.5, rounds=2)
    plain = maximise(start.density(), start.z, 0.5, rounds=1)
    if best.logp - plain.logp < max(_LEAST_GAIN, _GAIN_EACH * model.family.exact.sum()):
        return None
    after = model.coordinates.values(best.z)[1]
    return (model, after) if spec.smoothness(after) > _SMOOTHER else None


def _rules_out_static(start: Start) -> bool:
    """Say whether the static field is negligible, even two standard deviations above its mode."""
    model, target = start.model, start.density()
    slot = model.spec.slots["static_sd"]
    z = maximise(target, start.z, 0.5, rounds=2).z
    (_, theta), (_, slopes), _, _ = model.coordinates.evaluate(z)
    root = math.sqrt(theta[slot])  # whose posterior is nearer to a Gaussian
    spread = np.linalg.norm(slopes[:, slot] @ whitening(curvature(target, z))) / (2 * root)
    most = (root + 2 * spread) ** 2
    return bool(most < _NEGLIGIBLE_STATIC * math.sqrt(model.spec.scales.variance))


def _climb(model: Model, theta: Array, rng: np.random.Generator) -> Iterator[Start]:
    """Yield ever better starts. With unseen cells, climb and draw them in turn, until it stays."""
    z, missing = encode(model, theta), model.solver.missing
    if model.is_complete:
        yield Start(model, maximise(Density(model, None, theta), z).z, None)
        return
    theta = model.coordinates.values(z)[1]
    model = replace(model, reference=theta)
    latent, gains = model.latent(theta), [math.inf]
    latent[missing] = model.spec.named(theta).get("intercept", 0.0)
    # With little data, a start that is a few standard deviations off may be on another peak.
    relaxations, calm, enough = (8, 4, len(z)) if latent.size < 1e5 else (40, 2, 2 * len(z))
    for round_ in range(40 if len(z) else 0):
        if _change(model, theta) > 2.5:
            model, latent = _guided(model, theta, latent)
        schedule = Schedule(bool(missing.any()), relaxations, tolerance=ROUGH)
        target = Density(model, schedule.update(model, theta, latent, True, rng), theta)
        point, before = maximise(target, z, 0.5, rounds=1), target.logp(z)
        gains.append(point.logp - before)
        # The imputed cells hold the step back by their share, so it is taken further.
        further = point.z + min(model.unseen_share * 1.5, 0.7) * (point.z - z)
        z = further if gains[-1] > 2 * len(z) and target.logp(further) > before else point.z
        theta = model.coordinates.values(z)[1]
        latent = target.latent_at(theta)
        # At the mode, a fresh draw of the unseen cells is worth under one unit per coordinate.
        if round_ >= 2 and max(gains[-calm:]) < enough:
            break
        if round_ >= 2:
            yield Start(model, z, latent)
    yield Start(model, z, latent)


def _change(model: Model, theta: Array) -> float:
    """Return how far the spectrum's shape is from that at the solver's guide, as a logarithm."""
    assert isinstance(model.solver, Spectral) and model.reference is not None
    spde = model.solver.likelihood.spde
    old, new = (spde.dynamics(own)[1, 2] + own[TAU2] for own in (model.reference, theta))
    return float(np.ptp(np.log(new / old)))


def summit(
    model: Model, theta: Array, rng: np.random.Generator, rounds: int | None = None
) -> Start:
    """Climb from working parameters, for at most so many rounds after the first two."""
    return deque(islice(_climb(model, theta, rng), rounds), maxlen=1)[0]


def _guided(model: Model, theta: Array, latent: Array) -> tuple[Model, Array]:
    """Give a model a new guide."""
    new = replace(model, reference=theta)
    return new, _with_mean_of(new, model, theta, latent)


def _with_mean_of(new: Model, old: Model, theta: Array, latent: Array) -> Array:
    """Move the missing values with their mean, which each guide continues there in its own way."""
    return latent + np.tensordot(new.spec.named(theta).get("beta", []), new.design - old.design, 1)


def _on_plane(spec: Specification, rng: np.random.Generator) -> Start:
    """Climb with neighbours that suit the pilot's parameters."""
    domain = padding.station_domain(spec.observations)
    place(spec, domain)  # refuses what is too large, before the pilot
    spec, theta = pilot(spec, domain)
    return _with_any_drift(_plane_summit, spec, domain, with_some_noise(theta, spec), rng)


def _with_any_drift(
    climb: Callable[..., Start],
    spec: Specification,
    domain: Domain,
    theta: Array,
    rng: np.random.Generator,
) -> Start:
    """Climb, and go on under the drift's wide prior if the pilot has missed a drift."""
    start = climb(spec, domain, theta, rng)
    was_exact = is_cheap(spec) and start.latent is None
    if spec.slow_drift and not was_exact and is_pulled(start.density(), start.z):
        return climb(replace(start.model.spec, slow_drift=None), domain, start.theta, rng)
    return start


def _plane_summit(
    spec: Specification, domain: Domain, theta: Array, rng: np.random.Generator
) -> Start:
    model = with_enough_neighbours(spec, domain, theta)
    z = encode(model, theta)
    if not model.is_complete:
        return _with_censored(model, z, rng)
    target = guiding = Density(model, None, theta)
    scale = 1.0 if is_cheap(spec) else spec.observations.seen.sum() / ROUGH_ROWS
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
    model = place(model.spec, model.solver.domain, theta)
    return Start(model, z, latent, schedule, factor)


def _linked(spec: Specification, rng: np.random.Generator, domain: Domain | None) -> Start:
    """Climb from the parameters of a Gaussian model of rough latent values."""
    rough = linked.stand_in(spec)
    if spec.neighbours is None:
        start = find_start(rough, rng, domain)
        spec, theta = replace(spec, static=start.model.spec.static), start.theta
        rough, domain = start.model.spec, start.model.solver.domain
    else:
        domain = padding.station_domain(spec.observations)
        place(spec, domain)  # refuses what is too large, before the pilot
        rough, theta = pilot(rough, domain)
    spec = replace(spec, slow_drift=rough.slow_drift)
    theta = _carried_over(theta, rough, spec)
    if spec.neighbours is not None and spec.intercept:  # of which a rough model may say little
        theta[spec.slots["intercept"]] = spec.scales.mean
    theta[TAU2] /= 4  # most of the stand-in's noise is the family's
    return _with_any_drift(lambda *given: Start(*linked.climb(*given)), spec, domain, theta, rng)
