"""A point near the mode, and the search for one under a Gaussian likelihood."""

from dataclasses import dataclass, replace

import numpy as np

from ..._core.jit import Array
from ..._model.density import Density, density_of
from ..._model.model import Latent, Model
from ..latent import LatentUpdates, with_effects_measured
from ..optimise import LogDensity, refined_curvature, whitening

# The rounds of a search at which the random effects' whitening is measured again.
MEASURING_ROUNDS = (0, 2, 5, 10)
_STALE = 2.5  # a change in the spectrum's shape, as a logarithm, that calls for a new reference


@dataclass(frozen=True)
class Start:
    """A model, coordinates near its mode, the latent variables there, and how to update those."""

    model: Model
    z: Array
    latent: Latent = Latent()  # noqa: RUF009  (it is never changed)
    updates: LatentUpdates = LatentUpdates()  # noqa: RUF009
    factor: Array | None = None  # a rough one of the posterior's covariance, if the search had one

    @property
    def theta(self) -> Array:
        """The working values."""
        return self.model.values(self.z, self.latent.effects)[1]

    def density(self, with_prior: bool = True) -> Density:
        """Return the density given the latent variables."""
        return density_of(self.model, self.latent, self.theta, with_prior)

    def metric(self) -> Array:
        """Return a factor of the covariance given the latent variables."""
        return whitening(refined_curvature(self.density(), self.z))

    def measured(self) -> "Start":
        """Return the same point, with any random effects whitened by the likelihood there."""
        model, z, latent = with_effects_measured(self.model, self.z, self.theta, self.latent)
        return replace(self, model=model, z=z, latent=latent)

    def referred(self, least_change: float) -> "Start":
        """Make the point the model's reference, if the spectrum has changed by so much."""
        model, theta = self.model, self.theta
        if model.reference is None or model.solver.change(model.reference, theta) <= least_change:
            return self
        new = replace(model, reference=theta)
        return replace(self, model=new, latent=with_mean_of(new, model, theta, self.latent))


def with_mean_of(new: Model, old: Model, theta: Array, latent: Latent) -> Latent:
    """Move the missing values with their mean, which each reference continues in its own way."""
    if latent.cells is None:
        return latent
    beta = new.spec.named(theta).get("beta", [])
    change = np.tensordot(beta, new.mean.columns - old.mean.columns, 1)
    return latent._replace(cells=latent.cells + change)


class GaussianSearch:
    """The `SearchTarget` of a Gaussian likelihood. ``start`` is where it has got to."""

    def __init__(self, start: Start) -> None:
        self.start = start

    def redraw(self, z: Array, round_: int, rng: np.random.Generator) -> tuple[Array, LogDensity]:
        """As `SearchTarget.redraw`."""
        start = self.start.referred(_STALE)
        model, theta, updates = start.model, start.theta, start.updates
        start = replace(start, latent=updates.of_cells(model, theta, start.latent, True, rng))
        if round_ in MEASURING_ROUNDS:
            start = start.measured()
        self.start = replace(
            start, latent=updates.of_effects(start.model, theta, start.latent, rng)
        )
        self._density = self.start.density()
        return self.start.z, self._density

    def follow(self, z: Array) -> None:
        """As `SearchTarget.follow`."""
        latent = self._density.latent_at(self._density.values(z)[1])
        self.start = replace(self.start, z=z, latent=latent)
