"""The description of a field, which `fit` and the distributions share."""

from dataclasses import dataclass

from .._core.vecchia.table import NAMES
from .._core.velocity.field import VelocityField

# Every parameter that a field and its nugget can have. A solver takes them in any vector that
# starts with the first nine.
FIELD_PARAMETERS = (*NAMES, "inertia")


@dataclass(frozen=True, eq=False)
class Field:
    """All that is fixed about the SPDE's field and its static parts, and how it is computed."""

    nu: float | str = 1.0  # or "free", if it is a parameter
    order: int = 1
    init: str = "stationary"
    static: tuple[str, ...] = ()  # any of "field" and "stations"
    is_spatial: bool = False  # whether it is one map, with no dynamics
    drift: str = "constant"  # or "varying", or "given" as winds
    velocity_field: VelocityField | None = None  # of a drift that varies, once that is known
    solver: str = "spectral"  # a key of `SOLVERS`
    padding: float | str = "auto"
    n_modes: int | None = None
    neighbours: int | None = None  # of the Vecchia approximation

    @property
    def names(self) -> tuple[str, ...]:
        """Those of `FIELD_PARAMETERS` that this field has."""
        absent = set()
        if self.nu != "free":
            absent.add("nu")
        if "field" not in self.static:
            absent |= {"static_sd", "static_range"}
        if "stations" not in self.static:
            absent.add("station_sd")
        if self.order == 1:
            absent.add("inertia")
        return tuple(name for name in FIELD_PARAMETERS if name not in absent)
