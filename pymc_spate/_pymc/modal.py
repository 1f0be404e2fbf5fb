"""A field's dynamics as its graph gives them, mode by mode, carried to other times."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.jit import Array, Indices
from .._core.spectrum import SPDE, step_rows
from .._data.observations import Observations
from .._solvers.dynamics import StateSpace
from .graph_values import dynamics_of
from .layout import Inputs, Layout


@dataclass(frozen=True, eq=False)
class ModalDynamics:
    """The `Dynamics` of one replicate's numerical ``inputs``, whose times are those of ``data``.

    They cover what the SPDE's parameters cannot: a spectrum of the user's, a drift that varies in
    time, and steps or cells that the labels do not describe.
    """

    layout: Layout
    inputs: Inputs
    data: Observations
    has_same_cells: bool  # whether the labels' cells have the shape of the model's
    # For the steps after the data's last time, in the model's units: their lengths, and the drift
    # along x and y, shape (2, step).
    future_lengths: Array | None = None
    future_drift: Array | None = None

    @cached_property
    def paces(self) -> Array:
        """The model's time for one step of the labels, between each two of their times."""
        if len(self.data.steps) == 1:
            return self.inputs.dt[:1]
        return self.inputs.dt[self.layout.rows[1:] - 1] / self.data.lengths(self.data.steps)

    @property
    def _is_even(self) -> bool:
        return bool(np.ptp(self.paces) <= 1e-6 * self.paces.max())

    @property
    def is_spde(self) -> bool:
        """Whether the SPDE's parameters, in the units of the labels, say all the same."""
        has_future = self.future_lengths is not None or self.future_drift is not None
        is_constant = len(self.inputs.rotation) == 1 and np.isfinite(self.inputs.theta).all()
        return bool(is_constant and self._is_even and self.has_same_cells and not has_future)

    def state_space(self, spde: SPDE, steps: Array) -> StateSpace:
        """As `Dynamics.state_space`."""
        layout, inputs, rows = self.layout, self.inputs, self.layout.rows
        if len(steps) > len(rows):
            inputs, rows = self._over(steps)
        return StateSpace(
            dynamics_of(layout, inputs), rows, float(inputs.tau2), layout.static(inputs)
        )

    def _over(self, steps: Array) -> tuple[Inputs, Indices]:
        """Return the inputs and the rows for more times than the data's."""
        inputs, paces = self.inputs, self.paces
        # The data's step that holds each step: -1 before them all, and T - 1 after.
        within = np.searchsorted(self.data.steps, steps[:-1], side="right") - 1
        is_before, ahead = within < 0, np.flatnonzero(within == len(self.data.steps) - 1)
        if not self._is_even and (is_before.any() or (len(ahead) and self.future_lengths is None)):
            raise ValueError(
                "dt is uneven and the labels do not say how, so times must lie within the data's. "
                "To go beyond, use ps.forecast_field with dt=."
            )
        lengths = self.data.lengths(steps) * paces[within.clip(0, len(paces) - 1)]
        if self.future_lengths is not None:
            lengths[ahead] = self.future_lengths

        rotation = inputs.rotation
        is_steady = (rotation == rotation[0]).all()
        if is_steady and self.future_drift is None:
            dt, rows = step_rows(lengths.round(12), inputs.dt[0])
            return inputs._replace(rotation=rotation[:1], dt=dt), rows
        if not is_steady and (is_before.any() or (len(ahead) and self.future_drift is None)):
            raise ValueError(
                "The model's drift varies in time. Pass mu_x= and mu_y= for the times after the "
                "data's last, and ask for none before its first."
            )
        # The first step leads into no time. It only sets the variance at the start.
        dt, rows = np.append(inputs.dt[0], lengths), np.append(0, np.arange(len(lengths)) + 2)
        rotation = rotation[np.append(0, within.clip(0, len(rotation) - 1))]
        if self.future_drift is not None:
            rotation[ahead + 1] = self.future_drift.T @ self.layout.basis.waves[:2]
        return inputs._replace(rotation=rotation, dt=dt), rows
