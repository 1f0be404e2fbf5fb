"""The start of a field on a Fourier basis. The search also settles its padding and what it has."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from ..._core.jit import Array
from ..._data import padding
from ..._data.domain import Domain
from ..._model.density import density_of
from ..._model.model import Model, build, first_domain
from ..._model.specification import Specification
from ..._solvers.imputation import ROUGH, Schedule
from ..latent import LatentUpdates, planned, same_point
from ..optimise import curvature, maximise, whitening
from ..search import Effort, search
from .pilot_on_basis import excerpt, pilot
from .record import GaussianSearch, Start, with_mean_of
from .trials import carried_over, encode, tamed, with_some_nugget

# A free nu must gain so much log density, in all and for each value, and rise so high. Where the
# many small scales fall off faster than the model's can, its range and variance grow without bound
# to come closer, and forecasts are far too wide.
_LEAST_GAIN, _GAIN_EACH, _SMOOTHER = 20.0, 0.002, 1.25
# A static field is ruled out once its sd is surely under this share of the data's. It would then
# hold the drift back by a few percent at most.
_NEGLIGIBLE_STATIC = 0.15
_MANY_CELLS = 1e5

_Suited = Callable[[Specification, Array], Domain]  # the domain that parameters call for


def find_start(spec: Specification, rng: np.random.Generator, domain: Domain | None) -> Start:
    """Return the start of a Gaussian model."""
    spec = spec.in_lagrangian_frame()
    if "static" in spec.may_add:
        spec = spec.with_field(static=("field",))
    data, is_automatic = spec.observations, domain is None and spec.field.padding == "auto"
    first = domain or first_domain(spec)
    build(spec, first)  # refuses what is too large, before the pilot

    def suited(spec: Specification, theta: Array) -> Domain:
        if not is_automatic:
            return first
        p, static = spec.named(theta), 0.0
        if spec.field.is_spatial and spec.field.static:
            static = padding.static_reach(p["static_sd"], p["static_range"], spec.scales.variance)
        return padding.auto_padded(theta, spec.smoothness(theta), data, first, static)

    part, theta = pilot(excerpt(spec), first)
    model = build(part, suited(part, theta))
    if not model.is_complete:
        theta = with_some_nugget(theta, spec)
        if spec.priors.base == "spate":
            theta = find_mode(tamed(model), theta, rng).theta
    start = _padded_mode(model, theta, suited, rng)
    if "static" in spec.may_add and _rules_out_static(start):
        plain = start.model.spec.with_field(static=())
        theta = carried_over(start.theta, start.model.spec, plain)
        start = find_mode(build(plain, start.model.solver.domain), theta, rng)

    # Go from any excerpt to all the data.
    spec = replace(spec, field=start.model.spec.field, slow_drift=part.slow_drift)
    domain, wanted = start.model.solver.domain, suited(spec, start.theta)
    if data.seen.size > _MANY_CELLS and math.prod(wanted.shape) < 0.9 * math.prod(domain.shape):
        domain = wanted
    if start.model.spec.observations is not data or domain is not start.model.solver.domain:
        start = find_mode(build(spec, domain), start.theta, rng)
    start = start.referred(0.5).measured()
    return replace(start, updates=planned(start.model, start.theta, start.latent, rng))


def rough_start(
    spec: Specification, rng: np.random.Generator, domain: Domain | None
) -> tuple[Specification, Domain, Array]:
    """Return the model, the domain and the parameters of `find_start`."""
    start = find_start(spec, rng, domain)
    return start.model.spec, start.model.solver.domain, start.theta


def find_mode(
    model: Model, theta: Array, rng: np.random.Generator, rounds: int | None = None
) -> Start:
    """Search from working parameters, for at most so many rounds after the first two."""
    return deque(islice(_approach_mode(model, theta, rng), rounds), maxlen=1)[0]


def _approach_mode(model: Model, theta: Array, rng: np.random.Generator) -> Iterator[Start]:
    """Yield ever better starts."""
    z, missing, latent = encode(model, theta), model.solver.missing, model.latent()
    if not model.has_latent:
        yield Start(model, maximise(density_of(model, latent, theta), z).z)
        return
    theta = model.values(z, latent.effects)[1]
    if not model.is_complete:
        model = replace(model, reference=theta)
        cells = model.working_values(theta)
        cells[missing] = model.spec.named(theta).get("intercept", 0.0)
        latent = model.latent(cells)

    # With little data, a start that is a few standard deviations off may be on another peak.
    is_small = missing.size < _MANY_CELLS
    effort = Effort(
        most_rounds=40,
        first_stop=2,
        calm_rounds=4 if is_small and not model.is_complete else 2,
        little=1 if is_small else 2,
        gradients=30,
        overshoot=min(model.imputed_share * 1.5, 0.7),
    )
    schedule = Schedule(bool(missing.any()), 8 if is_small else 40, tolerance=ROUGH)
    target = GaussianSearch(Start(model, z, latent, LatentUpdates(schedule)))
    if not len(z):
        yield target.start
    for round_ in search(target, z, effort, rng):
        if round_.number >= effort.first_stop:
            yield target.start


def _padded_mode(model: Model, theta: Array, suited: _Suited, rng: np.random.Generator) -> Start:
    """Search, and go on with a wider model or more padding as soon as either is called for."""
    may_free_nu = "nu" in model.spec.may_add and model.spec.field.nu != "free"
    for start in _approach_mode(model, theta, rng):
        if may_free_nu and (smoother := _with_free_nu(start)):
            return _padded_mode(*smoother, suited, rng)
        may_free_nu = False
        wanted = suited(model.spec, start.theta)
        if (padding.padding_of(wanted) > 1.3 * padding.padding_of(model.solver.domain)).any():
            return find_mode(build(model.spec, wanted), start.theta, rng)
    return start


def _with_free_nu(start: Start) -> tuple[Model, Array] | None:
    """Return the model with its smoothness free, and its parameters, if the data calls for that."""
    if start.model.effect_summary is not None:  # so that both densities have the same constant
        model = start.model.with_effect_summary(None)
        start = Start(model, *same_point(model, start.z, start.theta, start.latent))
    spec = start.model.spec.with_field(nu="free")
    model = build(spec, start.model.solver.domain)
    theta = carried_over(start.theta, start.model.spec, spec)
    density = density_of(model, with_mean_of(model, start.model, theta, start.latent), theta)
    best = maximise(density, encode(model, theta), 0.5, rounds=2)
    plain = maximise(start.density(), start.z, 0.5, rounds=1)
    if best.logp - plain.logp < max(_LEAST_GAIN, _GAIN_EACH * model.likelihood.exact.sum()):
        return None
    theta = density.values(best.z)[1]
    return (model, theta) if spec.smoothness(theta) > _SMOOTHER else None


def _rules_out_static(start: Start) -> bool:
    """Say whether the static field is negligible, even two standard deviations above its mode."""
    model, density = start.model, start.density()
    slot = model.spec.slots["static_sd"]
    z = maximise(density, start.z, 0.5, rounds=2).z
    (_, theta), (_, slopes), _, _ = model.coordinates.evaluate(z)
    root = math.sqrt(theta[slot])  # whose posterior is nearer to a Gaussian
    spread = np.linalg.norm(slopes[:, slot] @ whitening(curvature(density, z))) / (2 * root)
    return bool(
        (root + 2 * spread) ** 2 < _NEGLIGIBLE_STATIC * math.sqrt(model.spec.scales.variance)
    )
