"""A distribution's arguments, and the `Field` that they describe."""

from dataclasses import dataclass, field, replace

import numpy as np
from pytensor.tensor import TensorLike

from .._core.arguments import check_count, check_process
from .._core.jit import Array
from .._core.vecchia.likelihood import NEIGHBOURS
from .._data.observations import Observations
from .._solvers import Field, choose_solver
from . import building
from .process import Process
from .starts import Started, at_start, random_in


@dataclass(frozen=True)
class FoundVelocity:
    """The velocity field that `default_parameters` found, or was given."""

    drift: str  # "varying" or "given"
    data: Observations  # in its Lagrangian frame

    def __repr__(self) -> str:
        return f"<the velocity field of a {self.drift} drift>"


@dataclass(frozen=True, kw_only=True)
class FieldArguments:
    """Those that all the distributions share. `SPDEAdvectionDiffusion` documents them."""

    process: Process
    tau2: TensorLike
    mean: TensorLike
    dt: TensorLike
    spacing: object
    n_modes: int | None
    init: str
    noise_hint: TensorLike | None = None
    padding: float | str | None = None
    static: dict[str, TensorLike] = field(default_factory=dict)  # those that are given
    neighbours: int | None = None
    order: int | None = None
    inertia: TensorLike | None = None
    drift: object = "constant"
    velocity: FoundVelocity | None = None

    def __post_init__(self) -> None:
        check_process(1.0, self.n_modes, self.init)
        if "static_sd" in self.static and "static_range" not in self.static:
            raise ValueError(
                "static_sd needs static_range, the distance over which that field fades."
            )

    def field_at(self, data: Observations, is_observed: bool, has_replicates: bool) -> Field:
        """Return the field that the arguments describe at some data, with its solver chosen."""
        order = building.order_of_field(
            self.order, self.inertia is not None, self.init, data.on_grid
        )
        if order == 2 and self.inertia is None:
            raise ValueError(
                "order=2 needs inertia, the time for which the forcing lasts. Pass it, or unpack "
                "default_parameters(data, order=2)."
            )
        parts = {"static_sd": "field", "station_sd": "stations"}
        described = Field(
            nu="free",
            order=order,
            init=self.init,
            static=tuple(part for name, part in parts.items() if name in self.static),
            padding="auto" if self.padding is None else self.padding,
            n_modes=self.n_modes,
            neighbours=self.neighbours,
        )
        needs_basis = self.process.needs_basis
        solver = choose_solver(
            data,
            described,
            needs_vecchia=[
                name for name in self.static if name == "station_sd" or not data.on_grid
            ],
            needs_basis=[*needs_basis, "replicates"] if has_replicates else needs_basis,
            prefers_basis=not is_observed,  # on which a latent field tunes itself
        )
        if solver == "vecchia":
            count = NEIGHBOURS
            if self.neighbours is not None:
                count = check_count("neighbours", self.neighbours)
            return replace(described, solver=solver, neighbours=count)
        return replace(described, solver=solver, padding=self.padding or 0)

    @property
    def length_units(self) -> set[str]:
        """The length units of those parameters that come from `default_parameters`."""
        return length_units([*self.process.named.values()])

    def check_unit(self, unit: str) -> None:
        """Refuse default parameters that were found in another unit of length than the field's."""
        others = self.length_units - {unit}
        if others and self.spacing is None:
            raise ValueError(
                f"The parameters are in the length unit {others.pop()!r}, but the field's is "
                f"{unit!r}. Give it the data that default_parameters had, labels and all, as "
                "observed= or like=."
            )

    def times(self, shape: tuple[int, ...], rank: int) -> Array | None:
        """Return the times that ``dt`` gives a field of some shape, if its value can be had."""
        n_times = shape[-rank]
        dt = at_start(building.per_step("dt", self.dt, n_times, shape[:-rank]))
        if dt is None or dt.ndim != 1 or not (np.isfinite(dt) & (dt > 0)).all() or (dt == 1).all():
            return None
        return np.cumsum([0, *np.broadcast_to(dt, n_times - 1)])


def length_units(arguments: list[object]) -> set[str]:
    """Return the length units of those arguments that come from `default_parameters`."""
    ops = (variable.owner.op for variable in random_in(arguments))
    return {op.length_unit for op in ops if isinstance(op, Started)}
