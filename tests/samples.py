"""One small data set as users hold it, and ways to see how it was read."""

import numpy as np
import pandas as pd
import xarray as xr

import pymc_spate as ps
from pymc_spate._data.observations import observe
from pymc_spate._inference.start import find_start
from pymc_spate._model import screening, specify
from pymc_spate._model.options import ModelOptions
from pymc_spate._pymc.priors import read_priors

MOVING = {"rho0": 0.06, "sigma2": 1, "zeta": 0.3, "rho1": 0.02, "mu_x": 0.07, "tau2": 0.05}
# In kilometres and days.
KNOWN = {"rho0": 40, "sigma2": 1, "zeta": 0.3, "rho1": 15, "gamma": 1, "alpha": 0, "tau2": 0.05}
KNOWN |= {"mu_x": 30, "mu_y": -20}
SEEDED = {"draws": 3, "random_seed": 1}
LONG = {"time": "date", "x": "lon", "y": "lat", "value": "v"}


def weather(shape=(12, 12, 14), seed=3):
    """Return daily frames in millimetres, with north first and both signs of longitude."""
    times, ny, nx = shape
    coords = {
        "time": pd.date_range("2021-03-25", periods=times, unit="ns"),
        "lat": 47 - 0.5 * np.arange(ny),
        "lon": -3 + 0.5 * np.arange(nx),
    }
    values = ps.simulate(MOVING, shape, random_seed=seed)["w"].values
    return xr.DataArray(values, coords, name="w", attrs={"units": "mm"})


def gauges(grid, count=20):
    """Return some cells of a grid as stations."""
    cells = np.random.default_rng(0).choice(grid[0].size, count, replace=False)
    y, x = np.divmod(cells, grid.shape[2])
    return grid.isel(lat=("station", y), lon=("station", x)).assign_coords(station=range(count))


def kriged(data, covariates=None, fixed=None, **options):
    """Fit with nothing free, which takes no time."""
    fixed = KNOWN | ({"beta": [2.0]} if covariates is not None else {}) | (fixed or {})
    usual = {"intercept": False, "padding": 0.5, "draws": 3, "chains": 1, "progressbar": False}
    return ps.fit(data, covariates, fixed=fixed, random_seed=0, **usual | options)


def assert_read_alike(data, clean, atol=1e-9):
    """Check that the model would see the same values, positions and steps."""
    got, want = observe(data), observe(clean)
    np.testing.assert_allclose(got.values, want.values, atol=atol)
    for name in ("x", "y", "steps"):
        np.testing.assert_allclose(getattr(got, name), getattr(want, name), atol=1e-3)
    assert (got.length_unit, got.clock.step) == (want.length_unit, want.clock.step)


def specified(data, covariates=None, priors="auto", **options):
    """Return the model that `ps.fit` would describe, before any search."""
    options = ModelOptions(covariates=covariates, priors=read_priors(priors), **options)
    return specify.specify(observe(data), options)


def start_of(data, seed=0, **options):
    """Return where `ps.fit` would start sampling."""
    return find_start(specified(data, **options), np.random.default_rng(seed))


def data_warnings(data, covariates=None, **options):
    """Return the warnings that a fit would begin with."""
    return list(screening.data_warnings(specified(data, covariates, **options)))


def rows(dates=None, **columns):
    """Return a long table of four stations at some times."""
    times = pd.DataFrame(({} if dates is None else {"date": dates}) | columns)
    table = times.merge(pd.DataFrame({"lon": [4.0, 5, 6, 4.5], "lat": [46.0, 48, 47, 49]}), "cross")
    return table.assign(v=np.random.default_rng(0).normal(10, 2, len(table)).round(2))


def stamps(times):
    """Return dates as text, with no clock at midnight."""
    return [str(time)[:16].replace("T", " ").removesuffix(" 00:00") for time in np.asarray(times)]
