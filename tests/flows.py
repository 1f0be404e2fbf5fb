"""Fields that are carried by a known flow, with its paths in closed form."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

import pymc_spate as ps

STILL = {"rho0": 1.5, "sigma2": 0.04, "zeta": 0.01, "rho1": 0.25}
# Each gives the velocity (u, v) at (x, y), and where the parcel there was a time t before.
FLOWS = {
    "rotation": (
        lambda x, y: (-0.05 * y, 0.05 * x),
        lambda x, y, t: (
            x * np.cos(0.05 * t) + y * np.sin(0.05 * t),
            y * np.cos(0.05 * t) - x * np.sin(0.05 * t),
        ),
    ),
    "shear": (lambda x, y: (1 + 0.04 * y, 0 * x), lambda x, y, t: (x - (1 + 0.04 * y) * t, y)),
    "uniform": (
        lambda x, y: (1.3 + 0 * x, -0.6 + 0 * x),
        lambda x, y, t: (x - 1.3 * t, y + 0.6 * t),
    ),
}


def carried(name, shape=(10, 48, 56), seed=0, noise=0.05, **params):
    """Return frames of 2 km cells, 5 minutes apart, and their flow in km a step."""
    (count, ny, nx), (velocity, origin) = shape, FLOWS[name]
    field = ps.simulate(STILL | params, (count, 128, 128), seed, spacing=(1, 1))["xi"].values
    x, y = np.meshgrid(np.arange(nx) - (nx - 1) / 2, np.arange(ny) - (ny - 1) / 2)
    frames = [
        ndimage.map_coordinates(frame, origin(x, y, t - count / 2)[::-1], mode="grid-wrap")
        for t, frame in enumerate(field)
    ]
    coords = {
        "time": pd.date_range("2024-06-01", periods=count, freq="5min", unit="ns"),
        "y": ("y", 2 * y[:, 0], {"units": "km"}),
        "x": ("x", 2 * x[0], {"units": "km"}),
    }
    values = frames + noise * np.random.default_rng(seed).normal(size=shape)
    data = xr.DataArray(values, coords, ("time", "y", "x"), "w")
    frame = data.isel(time=0, drop=True)
    u, v = (
        frame.copy(data=2 * component).assign_attrs(units="km per 5 min")
        for component in velocity(x, y)
    )
    return data, xr.Dataset({"mu_x": u, "mu_y": v})


def as_rain(field):
    """Return rates with exact zeros, cut off at 0.1 mm/h."""
    rates = (2 * field).clip(min=0) ** 2
    return rates.where(~(rates < 0.1), 0.0).rename("rain").assign_attrs(units="mm/h")
