"""Parts of the mean that are looked up at each place, and have no column in the design."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .._core.jit import Array, Indices
from .._data.formulas import Variables
from .._data.observations import Observations
from .._solvers import Given, Locations, Solver
from .parameters import Parameter, Scales, Values
from .parts import Part
from .priors import Prior
from .terms import Terms

OFFSET = "beta_offset"


@dataclass(frozen=True, eq=False)
class Shift(Part):
    """A term that is linear in the parameter ``name``. It reads an array, such as ``at_data``."""

    name: str
    at_data: Any

    def arguments(self, p: Values, design: Array) -> dict[str, Any]:
        return {}

    @abstractmethod
    def on_cells(self, solver: Solver) -> Any:
        """Return what it reads on a support's cells. Any value will do in the missing ones."""

    @abstractmethod
    def value(self, p: Values, read: Any) -> Any:
        """Return the term. The parameters may be PyTensor variables."""

    @abstractmethod
    def slope(self, d_mean: Array, read: Any) -> Any:
        """Turn a gradient in the mean into one in the parameter ``name``."""

    def draw(self, p: Values, read: Any, rng: np.random.Generator) -> Array:
        """Return the term in a prediction."""
        return self.value(p, read)


class Offset(Shift):
    """A known term. Its coefficient of 1 is a parameter, so that it follows the working unit."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter(self.name, "ratio", Prior("fixed", 1.0), 1.0, True, degree=1),)

    def on_cells(self, solver: Solver) -> Array:
        return np.nan_to_num(solver.embed(np.where(solver.observations.seen, self.at_data, 0.0)))

    def value(self, p: Values, read: Array) -> Any:
        return p[self.name] * read

    def slope(self, d_mean: Array, read: Array) -> float:
        return float(np.vdot(d_mean, read))


@dataclass(frozen=True, eq=False)
class GroupEffects(Shift):
    """An independent normal effect for each level of a group. It reads the levels' numbers.

    Those are -1 where the group is missing, and run on past ``levels`` for new ones.
    """

    group: str
    levels: list[str]

    @property
    def sd(self) -> str:
        """The name of the effects' standard deviation."""
        return f"sd_{self.group}"

    @property
    def dim(self) -> str:
        """The name of the effects' axis."""
        return f"{self.group}_level"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        each = "$value", _effect_prior, 0.0, True, 1, self.dim
        spread = Parameter(self.sd, "$value", _sd_prior, lambda s: s.variance**0.5 / 2, degree=1)
        return spread, *(Parameter(self.name, *each, level) for level in self.levels)

    def on_cells(self, solver: Solver) -> Indices:
        """Give a missing cell the level of the nearest seen one, so that it follows that."""
        codes = solver.embed(np.where(solver.observations.seen, self.at_data, np.nan))
        for frame in codes if solver.missing.any() else ():
            if not (gaps := np.isnan(frame)).all():
                frame[:] = frame[tuple(ndimage.distance_transform_edt(gaps, None, False, True))]
        return np.nan_to_num(codes).astype(np.int64)

    def value(self, p: Values, read: Indices) -> Any:
        return p[self.name][np.clip(read, 0, len(self.levels) - 1)]

    def slope(self, d_mean: Array, read: Indices) -> Array:
        return np.bincount(read.ravel(), d_mean.ravel(), len(self.levels)).astype(float)

    def draw(self, p: Values, read: Indices, rng: np.random.Generator) -> Array:
        new = p[self.sd] * rng.standard_normal(max(int(read.max()) + 1 - len(self.levels), 0))
        return np.concatenate([p[self.name], new, [np.nan]])[read]


def _sd_prior(s: Scales) -> Prior:
    return Prior("half_normal", b=s.spread, lower=0.0, scale=s.spread, relative=True)


def _effect_prior(s: Scales) -> Prior:
    """Leave the density to `EffectCoordinates`, which knows the standard deviation."""
    return Prior("normal", 0.0, math.inf, scale=s.spread, relative=True)


def reads_of(
    terms: Terms, values: Variables, times: NDArray[Any], shape: tuple[int, ...]
) -> dict[str, Any]:
    """Return what each shift reads at some places, by its name."""
    reads = {} if terms.offset is None else {OFFSET: values[terms.offset]}
    if terms.formula is not None and terms.formula.groups:
        members = terms.formula.members(terms.inputs(values, times, shape), shape)
        reads |= {f"effect_{n}": own.codes.astype(int).reshape(shape) for n, own in members.items()}
    return reads


def shifts_of(terms: Terms, values: Variables, data: Observations) -> Iterator[Shift]:
    """Yield the offset, and then each group's effects, at some data."""
    reads = reads_of(terms, values, data.times, data.seen.shape)
    if OFFSET in reads:
        own, flow = np.array(reads[OFFSET], float), data.lagrangian
        yield Offset(OFFSET, own if flow is None else flow.inward(own, data.times))
    for group, levels in terms.formula.groups.items() if terms.formula else ():
        codes = reads[name := f"effect_{group}"]
        if (new := (codes >= len(levels)) & data.seen).any():
            raise ValueError(
                f"data has a level of (1 | {group}) that the fit never saw, "
                f"{data.name_first(new)}, so its effect is unknown. Fit again with those values "
                "(refit=True in rolling_origin), or leave them out."
            )
        yield GroupEffects(name, codes, group, levels)


@dataclass(frozen=True, eq=False)
class ShiftedSites(Locations):
    """Sites whose draws include some shifts, each with what it reads there."""

    plain: Any = None
    shifts: tuple[tuple[Shift, Any], ...] = ()
    slots: Any = None  # as in `Specification.slots`

    @classmethod
    def of(cls, plain: Locations, shifts: Any, slots: dict[str, Any]) -> Locations:
        """Add any shifts to some sites."""
        shared = (getattr(plain, own.name) for own in fields(Locations))
        return cls(*shared, plain, shifts, slots) if shifts else plain  # type: ignore[call-arg]

    def draw(self, theta: Array, given: Given, observed: bool, rng: np.random.Generator) -> Array:
        return self.draws(theta, [given], observed, [rng])[0]

    def draws(
        self,
        theta: Array,
        givens: Sequence[Given],
        observed: bool,
        rngs: Sequence[np.random.Generator],
    ) -> Sequence[Array]:
        signals = self.plain.draws(theta, givens, observed, rngs)
        p = {name: theta[slot] for name, slot in self.slots.items()}
        return [
            sum((shift.draw(p, read, rng) for shift, read in self.shifts), signal)
            for signal, rng in zip(signals, rngs, strict=True)
        ]

    def about(self, theta: Array, residuals: Array) -> Locations:
        return replace(self, plain=self.plain.about(theta, residuals))

    def prepare(self) -> int:
        return self.plain.prepare()

    def left_out(self, theta: Array) -> Array | float:
        return self.plain.left_out(theta)

    @property
    def offset(self) -> Array | float:
        return sum(read for shift, read in self.shifts if isinstance(shift, Offset))

    @property
    def batch(self) -> int:
        return self.plain.batch
