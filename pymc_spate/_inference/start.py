"""Choose the domain and find start values.

The drift's likelihood has many sharp peaks, so a local search must begin near the right one. On a
grid, the candidates come from the lag-one cross-correlation, and a pilot fit to the unpadded,
roughly filled data picks among them. At stations, they come from a scan of the likelihood.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import fft, ndimage

from .._core.jit import Array
from .._core.spectrum import ALPHA, MU_X, MU_Y, RHO1, TAU2
from .._data import padding
from .._data.domain import Domain, grid_domain
from .._model.density import Density
from .._model.model import Model
from .._model.parameters import scaled
from .._model.specification import Specification
from .._model.supports import support_of
from .imputation import Schedule, make_schedule
from .optimise import maximise

# A user's prior is also searched from its centre, if its log density there is this much higher.
_FAR = 50.0


@dataclass(frozen=True)
class Start:
    """A model, coordinates near its mode, the latent values completed there, and their schedule."""

    model: Model
    z: Array
    latent: Array | None
    schedule: Schedule = field(default_factory=Schedule)

    @property
    def theta(self) -> Array:
        """The working parameters."""
        return self.model.coordinates.values(self.z)[1]

    def density(self, with_prior: bool = True) -> Density:
        """Return the density given the completed values."""
        return Density(self.model, self.latent, self.theta, with_prior)


def place(spec: Specification, domain: Domain) -> Model:
    """Put a specification on a domain, if there is the memory for it."""
    data, n_modes = spec.observations, spec.n_modes
    if n_modes is None and not data.on_grid:
        n_modes = padding.auto_modes(data, domain)
    support = support_of(data, domain, n_modes, spec.nu, spec.init)
    support.check_memory(bool(spec.family.censored.any()), len(spec.covariates))
    return Model(spec, support, spec.priors())


def find_start(
    spec: Specification, rng: np.random.Generator, domain: Domain | None = None
) -> Start:
    """Return where to start sampling, on the given domain or on one that suits the data."""
    data, automatic = spec.observations, domain is None and spec.padding == "auto"
    domain = domain or padding.first_domain(data, spec.padding)
    place(spec, domain)  # refuses what is too large, before the pilot
    theta = pilot(spec, domain)
    if automatic:
        domain = padding.auto_padded(theta, spec.nu, data, domain)
    model = place(spec, domain)
    if not model.is_complete:
        theta = with_some_noise(theta, spec)
        if spec.base_priors == "spate":
            theta = _summit(_tamed(model), theta, rng).theta
    for start in _climb(model, theta, rng):
        wanted = padding.auto_padded(start.theta, spec.nu, data, domain) if automatic else domain
        if (padding.padding_of(wanted) > 1.3 * padding.padding_of(domain)).any():
            start = _summit(place(spec, wanted), start.theta, rng)
            break
    if start.latent is None:
        return start
    model, latent = _guided(start.model, start.theta, start.latent)
    return Start(model, start.z, latent, make_schedule(model, start.theta, latent, rng))


def pilot(spec: Specification, domain: Domain) -> Array:
    """Return rough working parameters, with the drift on its best peak."""
    if spec.observations.on_grid:
        return _grid_pilot(_pilot_model(spec, grid_domain(spec.observations)))
    return _station_pilot(_pilot_model(spec, domain))


def with_some_noise(theta: Array, spec: Specification) -> Array:
    """Keep ``tau2`` off zero: the pilot's rough filling shows less noise than there is."""
    noisy = theta.copy()
    noisy[TAU2] = max(theta[TAU2], 1e-3 * spec.scales.spread**2)
    return noisy


def _tamed(model: Model) -> Model:
    """Swap spate's priors on the field's sizes and rates for the automatic ones.

    Spate's grow without bound toward a field with no memory, so a search from a poor start can
    follow them there and never return.
    """
    each = list(model.priors.each)
    for slot, own in enumerate(model.spec.parameters[:ALPHA]):
        if each[slot].kind == "power":
            each[slot] = scaled(own.prior, model.spec.scales)
    return replace(model, priors=replace(model.priors, each=tuple(each)))


def _pilot_model(spec: Specification, domain: Domain) -> Model:
    """Hold the link still: with censored values taken as exact, data says nothing sound of it."""
    return _tamed(replace(place(spec, domain), priors=spec.priors(held=spec.link_start)))


def _guess(spec: Specification) -> Array:
    """Return rough working parameters."""
    starts = (spec.link_start.get(own.name, own.start) for own in spec.parameters)
    return np.array([scaled(start, spec.scales) for start in starts])


def encode(model: Model, theta: Array, slack: float = math.inf) -> Array:
    """Return coordinates near some working parameters.

    One goes to the centre of a user's prior, if its log density falls ``slack`` short of that.
    """
    coordinates = model.coordinates
    z = coordinates.encode(theta)
    for name, prior in model.priors.user.items():
        slots = model.spec.slots_of(name)
        least = prior.logp(np.array(prior.typical)) - slack if slack < math.inf else -math.inf
        if not prior.logp(coordinates.values(z)[0, slots]) > least:
            centre = [*map(coordinates.unconstrain, slots, prior.typical)]
            z[np.isin(coordinates.free, slots)] = centre
    return z


def _best(model: Model, latent: Array | None, candidates: list[Array]) -> Array:
    """Optimise from each of several working parameters, and return the best result."""
    target = Density(model, latent, candidates[0])
    starts = (encode(model, theta, slack) for theta in candidates for slack in (math.inf, _FAR))
    points = [maximise(target, z, 0.5, rounds=3) for z in {z.tobytes(): z for z in starts}.values()]
    best = max(points, key=lambda point: point.logp)
    if not math.isfinite(best.logp):
        raise ValueError(
            "The model gives the data no density at any start value. Check that priors and fixed "
            "are in the data's units, and that tau2 is not zero beside n_modes."
        )
    return model.coordinates.values(best.z)[1]


def _with_drift(theta: Array, drift: Array) -> Array:
    moved = theta.copy()
    moved[[MU_Y, MU_X]] = drift
    return moved


def _grid_pilot(model: Model) -> Array:
    spec, missing, theta = model.spec, model.support.missing, _guess(model.spec)
    (mean, _, residuals), filled = spec.least_squares(), None
    drifts = _shifts(residuals, spec.observations.steps) * model.support.domain.spacing
    if missing.any():
        filled = np.where(missing, mean + _nearest(residuals), model.latent(theta))
    return _best(model, filled, [_with_drift(theta, drift) for drift in drifts])


def _nearest(values: Array) -> Array:
    """Fill each frame's NaN with the nearest value."""
    filled = np.zeros(values.shape)
    for frame, out in zip(values, filled, strict=True):
        if not (gaps := np.isnan(frame)).all():
            at = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
            out[:] = frame[tuple(at)]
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
        pair = np.nan_to_num(pair - np.nanmean(pair, axis=(1, 2), keepdims=True))
        before, after = fft.rfft2(pair)
        cross, power = cross + after * before.conj(), power + np.abs(before) * np.abs(after)
    # The plain correlation follows the large features and the whitened one the small.
    power = np.asarray(power) + 1e-300
    coherence = np.abs(cross) / power
    fine, shifts = [n * (4 if n < 128 else 1) for n in shape], [np.zeros(2)]
    for weight in (1.0, power**-0.5, coherence**2 / power):
        spectrum = np.zeros((fine[0], fine[1] // 2 + 1), dtype=complex)
        rows = np.fft.fftfreq(shape[0], 1 / shape[0]).astype(int)
        spectrum[rows, : shape[1] // 2 + 1] = cross * weight
        peak = np.array(np.unravel_index(fft.irfft2(spectrum, fine).argmax(), fine)) / fine
        shift = ((peak + 0.5) % 1 - 0.5) * shape * (np.array(shape) > 1) / gap
        if np.abs(shift - shifts).max(axis=1).min() > 0.75:
            shifts.append(shift)
    return np.array(shifts)


def _station_pilot(model: Model) -> Array:
    theta, domain = _best(model, None, [_guess(model.spec)]), model.support.domain
    # With diffusion at its fitted size, a wrong drift has already been smoothed away.
    sharp, target = theta.copy(), Density(model, None, theta)
    sharp[RHO1] /= 2
    half, grid = np.multiply(domain.shape, domain.spacing) / 2, np.linspace(-0.8, 0.8, 9)
    scan = [_with_drift(sharp, half * (y, x)) for y in grid for x in grid if x or y]
    scan.sort(key=lambda candidate: -target(encode(model, candidate))[0])
    return _best(model, None, [theta, *scan[:2]])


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
