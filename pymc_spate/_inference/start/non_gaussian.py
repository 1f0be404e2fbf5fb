"""The start under a non-Gaussian likelihood, from that of a Gaussian model of rough values."""

from dataclasses import replace

import numpy as np

from ..._core.jit import Array
from ..._core.spectrum import TAU2
from ..._data.domain import Domain
from ..._model.joint_prior import joint_prior
from ..._model.model import build
from ..._model.specification import Specification
from ..._solvers.imputation import ROUGH, Schedule
from ..latent import EFFECTS_TRAJECTORY, LatentUpdates, effects_density, same_point
from ..optimise import LogDensity, curvature, whitening
from ..search import Effort, search
from .peaks import has_missed_drift, slow_drift
from .record import MEASURING_ROUNDS, Start
from .trials import carried_over, encode

_EFFORT = Effort(
    most_rounds=20, first_stop=2, calm_rounds=1, little=1, gradients=6, curvature_rounds=(2, 5, 10)
)


def stand_in(spec: Specification) -> Specification:
    """Return the Gaussian model of rough latent values, whose nugget stands for the likelihood."""
    data = spec.observations
    dropped = {"tau2", *(parameter.name for parameter in spec.likelihood.parameters)}
    rough = np.where(data.seen, spec.likelihood.working(spec.likelihood_start), np.nan)
    data = replace(data, ordered=data.ordered.copy(data=rough))
    user = {name: prior for name, prior in spec.priors.user.items() if name not in dropped}
    return replace(
        spec,
        observed=replace(spec.observed, data=data, family="normal", link_centre=None),
        fixed={name: value for name, value in spec.fixed.items() if name not in dropped},
        priors=spec.priors._replace(user=user),
        may_add=tuple(name for name in spec.may_add if name != "nu"),
    )


def find_start(
    spec: Specification,
    rough: Specification,
    domain: Domain,
    theta: Array,
    rng: np.random.Generator,
) -> Start:
    """Search from the parameters of the `stand_in`, as that has been settled."""
    spec = replace(spec.with_field(static=rough.field.static), slow_drift=rough.slow_drift)
    theta = carried_over(theta, rough, spec)
    theta[TAU2] /= 4  # most of the stand-in's nugget is the likelihood's noise
    start = _find_mode(spec, domain, theta, rng)
    if has_missed_drift(start.density(), start.z):
        return _find_mode(replace(start.model.spec, slow_drift=None), domain, start.theta, rng)
    return start


def _find_mode(
    spec: Specification, domain: Domain, theta: Array, rng: np.random.Generator
) -> Start:
    target = _Search(spec, domain, theta)
    factor, count = None, 0
    for round_ in search(target, target.start.z, _EFFORT, rng):
        factor, count = round_.factor, round_.number + 1
    z, density = target.redraw(target.start.z, count, rng, is_last=True)
    if factor is None or count in (_EFFORT.curvature_rounds or ()):
        factor = whitening(curvature(density, z, factor))

    start, schedule = target.start, Schedule()
    if start.model.solver.missing.any():
        assert start.latent.cells is not None
        field = start.model.field_whitening.at(start.theta)
        residuals = field.residuals(start.latent.cells[start.model.imputed])
        schedule = replace(field.prior.plan(residuals, start.model.bounds(), rng), every=1)
    return replace(start, updates=replace(start.updates, imputation=schedule), factor=factor)


class _Search:
    """The `SearchTarget`. Each round whitens the field anew, about its mode at the parameters."""

    def __init__(self, spec: Specification, domain: Domain, theta: Array) -> None:
        self.spec, self.domain = spec, domain
        model = build(spec, domain)
        latent = model.latent(np.zeros(model.imputed.shape))
        updates = LatentUpdates(Schedule(solve=True, tolerance=ROUGH))
        self.start = Start(model, encode(model, theta), latent, updates)
        self._residuals: Array | None = None  # the field, which stays as its whitening changes

    def redraw(
        self, z: Array, round_: int, rng: np.random.Generator, is_last: bool = False
    ) -> tuple[Array, LogDensity]:
        """As `SearchTarget.redraw`."""
        start = self._referred(round_, is_last)
        model, theta, updates = start.model, start.theta, start.updates
        field = model.field_whitening.at(theta)
        if self._residuals is None:
            whitened = rng.standard_normal(model.imputed.sum())
        else:
            whitened = field.whiten(self._residuals)
        rounds = 12 if is_last or not round_ else 4
        whitened = updates.of_missing(model, field, whitened, rng)
        length = model.solver.whitened_trajectory
        trajectory, whitened = updates.field.tuned(field, whitened, length, rounds, rng)
        cells = np.zeros(model.imputed.shape)
        cells[model.imputed] = whitened
        latent, updates = start.latent._replace(cells=cells), replace(updates, field=trajectory)
        start = replace(start, latent=latent, updates=updates)

        if model.spec.effects:
            start = start.measured() if is_last or round_ in MEASURING_ROUNDS else start
            density = effects_density(start.model, theta, start.latent)
            trajectory, effects = updates.effects.tuned(
                density, start.latent.effects, EFFECTS_TRAJECTORY, rounds, rng
            )
            latent, updates = latent._replace(effects=effects), replace(updates, effects=trajectory)
            start = replace(start, latent=latent, updates=updates)
        self.start = start
        return start.z, start.density()

    def _referred(self, round_: int, is_last: bool) -> Start:
        """Return the start with its parameters as the reference, and a model that suits them."""
        start, model, theta = self.start, self.start.model, self.start.theta
        if self.spec.slow_drift and (is_last or round_ in (2, 5)):  # the field's size has changed
            self.spec = replace(model.spec, slow_drift=slow_drift(self.spec, theta))
            model = replace(model, spec=self.spec, priors=joint_prior(self.spec))
        if round_ in (0, 2):
            rebuilt = build(self.spec, self.domain, theta, is_refined=bool(round_ or is_last))
            model = replace(rebuilt, effect_summary=model.effect_summary)
        model = replace(model, reference=theta)
        z, latent = same_point(model, start.z, theta, start.latent)
        return replace(start, model=model, z=z, latent=latent)

    def follow(self, z: Array) -> None:
        """As `SearchTarget.follow`."""
        self.start = start = replace(self.start, z=z)
        assert start.latent.cells is not None
        whitened = start.latent.cells[start.model.imputed]
        self._residuals = start.model.field_whitening.at(start.theta).residuals(whitened)
