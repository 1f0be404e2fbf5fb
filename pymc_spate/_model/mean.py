"""The linear predictor less the field: at a solver's cells, and wherever a prediction is wanted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.gaps.impute import Preconditioner
from .._core.jit import Array
from .._solvers import Gaussian, Solver
from .parameters import Values
from .specification import Specification
from .terms import Design, LinearTerm, Offset


@dataclass(frozen=True, eq=False)
class CellMean:
    """The mean on a solver's cells, which is linear in the working values of ``theta``."""

    spec: Specification
    solver: Solver
    columns: Array  # the centred columns of the fixed effects

    @classmethod
    def of(
        cls,
        spec: Specification,
        solver: Solver,
        gaussian: Gaussian | None,
        preconditioner: Preconditioner | None,
    ) -> "CellMean":
        """Put the columns on the cells, kriged into the missing ones under any ``gaussian``.

        Any values will do there. Kriged ones let ``beta`` move as freely as if those cells were
        integrated out.
        """
        observed, seen = spec.observed, spec.observations.seen
        averages = observed.averages.reshape(-1, *[1] * seen.ndim)
        columns = np.nan_to_num(solver.embed(np.where(seen, observed.columns - averages, 0)))
        if gaussian is not None:
            for column, size in zip(columns, spec.scales.covariates, strict=True):
                unit = spec.scales.spread / (size or 1.0)  # new data may hold a covariate constant
                column[:] = gaussian.krige(column * unit, preconditioner) / unit
        return cls(spec, solver, columns)

    @cached_property
    def transformed_columns(self) -> Array:
        """The columns as the kernels take them, transformed once; shape (p, n)."""
        return np.array([self.solver.to_data(column).ravel() for column in self.columns])

    @cached_property
    def designs(self) -> list[tuple[LinearTerm, Design]]:
        """The other linear terms, each with its design on the cells."""
        observed = self.spec.observed
        pairs = zip(observed.linear_terms, observed.designs, strict=True)
        return [(term, term.on_cells(design, self.solver)) for term, design in pairs]

    def __call__(self, theta: Array) -> Array | float:
        """Return the whole mean."""
        p = self.spec.named(theta)
        return self.spec.observed.fixed_effects.mean(p, self.columns) + self.of_linear_terms(p)

    def of_linear_terms(self, p: Values) -> Array | float:
        """Return the share of the offset and the random effects. ``p`` may hold tensors."""
        return sum(design.dot(p[term.name]) for term, design in self.designs)

    def pull_back(self, d_mean: Array, d_theta: Array) -> None:
        """Add a gradient in the mean, shaped like the cells, to one in ``theta``."""
        slots = self.spec.slots
        if "intercept" in slots:
            d_theta[slots["intercept"]] += d_mean.sum()
        if "beta" in slots:
            d_theta[slots["beta"]] += self.columns.reshape(len(self.columns), -1) @ d_mean.ravel()
        self.pull_back_linear_terms(d_mean, d_theta)

    def pull_back_linear_terms(self, d_mean: Array, d_theta: Array) -> None:
        """As `pull_back`, for the offset and the random effects alone."""
        for term, design in self.designs:
            d_theta[self.spec.slots[term.name]] += design.transpose_dot(d_mean)


@dataclass(frozen=True, eq=False)
class Response:
    """How a draw of the field at some locations becomes a prediction there."""

    spec: Specification
    columns: Array  # (p, *shape), of the fixed effects
    designs: tuple[Design, ...] = ()  # of the other linear terms
    trials: Array | str | None = None  # or else the words for why they are unknown

    def __call__(
        self,
        theta: Array,
        field: Array,
        kind: str,
        unobserved_variance: Array | float,
        rng: np.random.Generator,
    ) -> Array:
        """Return a ``kind`` of prediction, as in `Fit.predict`, at natural parameters.

        The "mean" of new data is over the nugget, and over any further variance that only a new
        observation has, such as that of a new station's effect.
        """
        observed, p = self.spec.observed, self.spec.named(theta)
        likelihood = observed.likelihood
        offset: Array | float = 0.0
        for term, design in zip(observed.linear_terms, self.designs, strict=True):
            field = field + (values := term.draw(p, design, rng))
            offset = values if isinstance(term, Offset) else offset
        signal = field + observed.fixed_effects.mean(p, self.columns)
        if observed.link_centre is not None:
            likelihood = likelihood.about(observed.link_centre + offset)
        if kind == "latent":
            return likelihood.linear_predictor(signal, p)
        if isinstance(self.trials, str):
            raise ValueError(self.trials)
        if kind == "observation":
            return likelihood.draw(signal, p, self.trials, rng)
        p = {**p, "tau2": p["tau2"] + unobserved_variance}
        return likelihood.expected(signal, p, self.trials)
