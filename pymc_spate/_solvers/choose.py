"""Which solver a field gets. `fit` and the distributions follow this one rule."""

from collections.abc import Sequence

from .._data.observations import Observations
from .base import Solver
from .field import Field
from .low_rank import LowRankSolver
from .spectral import SpectralSolver
from .vecchia import VecchiaSolver

SOLVERS: dict[str, type[Solver]] = {
    "spectral": SpectralSolver,
    "low_rank": LowRankSolver,
    "vecchia": VecchiaSolver,
}


def choose_solver(
    data: Observations,
    field: Field,
    *,
    needs_vecchia: Sequence[str] = (),
    needs_basis: Sequence[str] = (),
    prefers_basis: bool = False,
) -> str:
    """Return the key of the solver for a field at some data, or refuse what none can do.

    A grid has the spectral solver. Stations and rows have the Vecchia approximation, unless a
    Fourier basis is called for, which gives stations the low-rank solver. The two lists word any
    further reasons that the caller has, as a message should name them.
    """
    for_vecchia = [*needs_vecchia]
    if field.neighbours is not None:
        for_vecchia.append("neighbours")
    if data.labels.rows:
        for_vecchia.insert(0, "data from from_points")

    for_basis = []
    if field.n_modes is not None:
        for_basis.append("n_modes")
    if field.padding == 0:
        for_basis.append("padding=0")
    if field.init != "stationary":
        for_basis.append(f"init={field.init!r}")
    for_basis += needs_basis

    if data.on_grid and for_vecchia:
        raise ValueError(
            f"{for_vecchia[0]} cannot go with a grid: it is for the Vecchia approximation, at "
            f"labelled stations or rows. Drop {for_vecchia[0]}."
        )
    if for_vecchia and for_basis:
        raise ValueError(
            f"{for_vecchia[0]} cannot go with {for_basis[0]}: the first needs the Vecchia "
            f"approximation, and the second a Fourier basis. Drop {for_basis[0]}."
        )
    if data.on_grid:
        return "spectral"
    return "low_rank" if for_basis or (prefers_basis and not for_vecchia) else "vecchia"
