"""What predictions and checks ask of any sampled field of a user's own model."""

from abc import ABC, abstractmethod

import numpy as np
import xarray as xr

from ..._core.arguments import check_count
from ..._data.embedding import Embedding
from ..._data.mapping import with_mapping_of
from ..._pymc.replay import Index, Posterior
from ..groups import like_data


class Sampled(Posterior, ABC):
    """A field with its labels. ``batch`` is the shape of its replicates."""

    batch: Index

    @property
    @abstractmethod
    def embedding(self) -> Embedding:
        """The data, or what stands for it, and the domain."""

    def require_observed(self, instead: str) -> None:
        """Refuse a latent field."""
        if not self.is_observed:
            raise ValueError(
                f"name must be an observed field, but {self.name!r} is latent. {instead}"
            )

    def require_single(self) -> None:
        """Refuse replicates."""
        if self.batch:
            raise ValueError(
                f"name must be a single field, but {self.name!r} has replicates. Pick one from the "
                "result of ps.predict or checks.posterior_predictive, and plot that."
            )

    def choose(self, draws: int, rng: np.random.Generator) -> list[Index]:
        """Return the (chain, draw) of some draws, each used once before any is used twice."""
        every = list(np.ndindex(self.sample_shape))
        order = np.resize(rng.permutation(len(every)), check_count("draws", draws))
        return [every[i] for i in order]

    def label(self, flat: xr.DataArray, draws: list[Index]) -> xr.DataArray:
        """Split the replicates from the draws, and say which of the posterior's each is from."""
        source = self.embedding.source
        result = self.embedding.with_batch(flat)
        if set(result.dims) == {"draw", *source.dims}:
            result = result.transpose("draw", *source.dims)
        for dim, positions in zip(("chain", "draw"), np.transpose(draws), strict=True):
            result.coords[f"from_{dim}"] = "draw", self.posterior[dim].values[positions]
        if not self.is_observed:  # which is not in the unit of the data that it is like
            return with_mapping_of(source, result.rename(self.name))
        return like_data(result, source).rename(source.name or self.name)
