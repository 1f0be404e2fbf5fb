"""A field as its distribution's arguments describe it, and the random variable that follows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pymc.distributions.distribution import Continuous

from .._core.basis import Basis, make_basis
from .._core.jit import Array
from .._data.domain import Domain
from .._data.embedding import Embedding
from . import building, static
from .layout import Inputs, Layout, is_zero
from .process import Process
from .starts import Started, random_in
from .variable import LowRankRV, SpectralRV


class _OnGrid(Continuous):
    rv_type = SpectralRV
    rv_op = SpectralRV.rv_op


class _AtStations(Continuous):
    rv_type = LowRankRV
    rv_op = LowRankRV.rv_op


@dataclass(frozen=True)
class Field:
    """The arguments that all the distributions share."""

    process: Process
    tau2: Any
    mean: Any
    dt: Any
    spacing: Any
    n_modes: int | None
    init: str
    noise_hint: Any = None
    static: dict[str, Any] = field(default_factory=dict)  # those of the static terms that are given
    neighbours: Any = None
    order: Any = None
    inertia: Any = None
    drift: Any = "constant"
    is_moved: bool = False  # whether `build_model` has put the data in a flow's frame already

    def __post_init__(self) -> None:
        if "static_sd" in self.static and "static_range" not in self.static:
            raise ValueError(
                "static_sd needs static_range, the distance over which that field fades."
            )

    def checked_order(self, on_grid: bool) -> int:
        """Return the order of the dynamics, if the other arguments and the places allow it."""
        order = building.order_of_field(self.order, self.inertia is not None, self.init, on_grid)
        if order == 2 and self.inertia is None:
            raise ValueError(
                "order=2 needs inertia, the time for which the forcing lasts. Pass it, or unpack "
                "default_parameters(data, order=2)."
            )
        return order

    def plane_argument(self, on_grid: bool) -> str | None:
        """Return the name of an argument that needs the plane, if one was given."""
        names = [name for name in self.static if not on_grid or name == "station_sd"]
        return next(iter(names), None if self.neighbours is None else "neighbours")

    def grid_basis(self, shape: tuple[int, int], spacing: tuple[float, float]) -> Basis:
        """Return a grid's basis. Without noise, the modes that are left out are absent."""
        basis = make_basis(shape, spacing, self.n_modes)
        return basis.reduced if is_zero(building.as_float(self.tau2)) else basis

    def variable(
        self,
        basis: Basis,
        whole: tuple[int, ...],
        functions: Array | None = None,
        embedding: Embedding | None = None,
        stations: tuple[Domain, Array, Array] | None = None,
        **kwargs: Any,
    ) -> Any:
        """Return the variable of a ``whole`` shape: on a grid, or where the basis is given."""
        if "drift" in kwargs:
            raise TypeError("drift is for SPDEAdvectionDiffusion on a grid. Use that, or drop it.")
        rank, order = 3 if functions is None else 2, self.checked_order(functions is None)
        batch, n_times = whole[:-rank], whole[-rank]
        rate, rotation, forcing = self.process.modes(basis, n_times, batch)
        dt = building.per_step("dt", self.dt, n_times, batch)
        dt, rows = building.steps(dt, rotation, n_times)
        mean = building.check_mean(self.mean, whole, rank)
        tau2 = building.check_batch("tau2", self.tau2, batch)
        hint = building.check_hint(self.noise_hint, batch)
        has_static = "static_sd" in self.static
        standing = static.variances(self.static, basis, batch) if has_static else np.zeros(1)
        inertia = building.check_batch("inertia", self.inertia if order == 2 else 0, batch)
        inputs = Inputs(mean, tau2, hint, rate, rotation, forcing, dt, standing, inertia)
        self_tuned = self.noise_hint is None
        options = self_tuned, stations, has_static, order, self.is_moved
        layout = Layout(basis, rows, self.init, functions, embedding, *options)
        kind = _OnGrid if functions is None else _AtStations
        return kind.dist(list(inputs), layout=layout, **kwargs | {"shape": whole})


def length_units(arguments: list[Any]) -> set[str]:
    """Return the length units of those arguments that come from `default_parameters`."""
    ops = (variable.owner.op for variable in random_in(arguments))
    return {op.length_unit for op in ops if isinstance(op, Started)}
