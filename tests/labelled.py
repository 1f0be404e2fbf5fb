"""Small labelled data sets, and a posterior that holds given values."""

import dense
import numpy as np
import pandas as pd
import xarray as xr

from pymc_spate._versions import make_idata

# In kilometres and steps of ten minutes.
KM = dict(zip(dense.NINE, (3.0, 0.7, 0.3, 1.1, 1.7, 0.5, 1.3, -0.8, 0.05), strict=True))
SPACING, PADDED, STEPS = (2.0, 3.0), (3, 5), np.array([0, 1, 2, 4])
START = pd.Timestamp("2020-06-01")
QUICK = {"chains": 1, "cores": 1, "progressbar": False, "compute_convergence_checks": False}


def at_steps(steps):
    return START + pd.to_timedelta(10 * np.asarray(steps), "min")


def grid(seed=0, gaps=True):
    """Return 4 uneven times of 2 by 3 cells, which padding=0.5 brings to PADDED."""
    values = np.random.default_rng(seed).normal(size=(4, 2, 3))
    if gaps:
        values[1, 0, 1] = values[3, 1] = np.nan
    km = {"units": "km"}
    coords = {"time": at_steps(STEPS), "y": ("y", [10.0, 12], km), "x": ("x", [0.0, 3, 6], km)}
    return xr.DataArray(values, coords, ("time", "y", "x"), "rain", {"units": "mm"})


def shuffled(data):
    """Return the same data with north first, and time last."""
    return data.isel(y=slice(None, None, -1)).transpose(..., "x", "y", "time")


def stations(seed=0):
    values = np.random.default_rng(seed).normal(size=(4, 4))
    values[1, 2] = np.nan
    places = {"x": ("station", [0.0, 9, 4, 7]), "y": ("station", [1.0, 2, 8, 5])}
    coords = {"time": at_steps(STEPS), "station": list("abcd"), **places}
    return xr.DataArray(values, coords, ("time", "station"), "ozone")


def grid_covariance(params=KM, steps=STEPS, points=None, **options):
    """Return the dense covariance of `grid`'s own cells, or of points, on the padded domain."""
    y, x = np.indices((2, 3)).reshape(2, -1) * np.array(SPACING)[:, None]
    shape = (len(steps), *PADDED)
    return dense.covariance(
        params, shape, SPACING, dt=np.diff(steps), points=points or (x, y), **options
    )


def as_result(draws):
    """Return a Dataset of draws as `pm.sample` would."""
    return make_idata({"posterior": draws})


def posterior(draws=1, **values):
    """Return a result with one chain, in which each variable keeps its value."""
    variables = {
        name: (
            ("chain", "draw", *(f"{name}_{i}" for i in range(np.ndim(value)))),
            np.broadcast_to(value, (1, draws, *np.shape(value))),
        )
        for name, value in values.items()
    }
    return as_result(xr.Dataset(variables, {"chain": [0], "draw": range(draws)}))
