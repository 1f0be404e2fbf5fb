"""The model on the plane as one dense Gaussian, from its spectrum and sharing no code with it."""

import numpy as np
import pandas as pd
from scipy import special

import pymc_spate as ps

MOVING = {"rho0": 20, "sigma2": 0.7, "zeta": 0.3, "rho1": 9, "gamma": 1.7, "alpha": 0.5}
MOVING |= {"mu_x": 13, "mu_y": -8, "tau2": 0.05}
STATIC = {"static_sd": 0.5, "static_range": 60, "station_sd": 0.3}
ALL = MOVING | {"nu": 1} | STATIC
STILL = {"rho1": 0, "gamma": 1, "alpha": 0, "mu_x": 0, "mu_y": 0}
COLUMNS = {name: name for name in ("time", "x", "y", "value")}
QUICK = {"progressbar": False, "random_seed": 1, "cores": 1}


def moving(p, x, y, t, rings=300, spokes=48):
    """Return the moving field's covariance, by quadrature over the wavenumbers."""
    nu, logs = p.get("nu", 1), np.linspace(-8, 6, rings)
    size, angle = np.exp(logs)[:, None] / p["rho0"], np.arange(spokes) * np.pi / spokes
    along, across = size * np.cos(angle - p["alpha"]), size * np.sin(angle - p["alpha"])
    rate = (p["zeta"] + p["rho1"] ** 2 * (along**2 + (across / p["gamma"]) ** 2)).ravel()
    squares = (p["rho0"] * size) ** 2 * np.ones(spokes)
    forcing = (
        p["sigma2"] * nu * 2 * squares * (1 + squares) ** (-nu - 1) * np.diff(logs)[0] / spokes
    )
    east, north = x - p["mu_x"] * t, y - p["mu_y"] * t
    phase = np.outer(east, size * np.cos(angle)) + np.outer(north, size * np.sin(angle))
    waves, result = np.hstack([np.cos(phase), np.sin(phase)]), np.empty((len(x), len(x)))
    for early in np.unique(t):
        for late in np.unique(t):
            weights = np.tile(forcing.ravel() / (2 * rate) * np.exp(-rate * abs(late - early)), 2)
            result[np.ix_(t == early, t == late)] = waves[t == early] * weights @ waves[t == late].T
    return result


def covariance(p, rows, noise=True):
    """Return the covariance of a table's rows, whose times are in steps."""
    x, y, t = (rows[name].to_numpy(float) for name in ("x", "y", "time"))
    apart = np.hypot(np.subtract.outer(x, x), np.subtract.outer(y, y))
    static = p.get("static_sd", 0) ** 2 * np.exp(-2 * apart / p.get("static_range", 1))
    lasting = static + p.get("station_sd", 0) ** 2 * (apart == 0)
    return moving(p, x, y, t) + lasting + noise * p["tau2"] * np.eye(len(x))


def layout(places, times, seed=0, scattered=False):
    """Return rows in a square of 100: at fixed stations, or each at its own place."""
    count = places * times if scattered else places
    x, y = np.resize(np.random.default_rng(seed).uniform(0, 100, (count, 2)), (places * times, 2)).T
    return pd.DataFrame({"time": np.repeat(np.arange(times), places), "x": x, "y": y})


def simulated(rows, p=ALL, seed=0):
    """Return the rows with values from the dense Gaussian."""
    normals = np.random.default_rng(seed).standard_normal(len(rows))
    return rows.assign(value=np.linalg.cholesky(covariance(p, rows)) @ normals)


def kriged(data, fixed=MOVING | STATIC, **options):
    """Fit with nothing free."""
    data = ps.from_points(data, **COLUMNS) if isinstance(data, pd.DataFrame) else data
    return ps.fit(
        data, fixed=fixed, **QUICK | {"intercept": False, "draws": 2, "chains": 1} | options
    )


def without_diffusion(p, a, b):
    """Return the covariance of two tables' rows if ``rho1`` is 0: a Matérn times an AR(1)."""
    dx, dy, dt = (
        np.subtract.outer(*(np.asarray(r[n], float) for r in (a, b))) for n in ("x", "y", "time")
    )
    h = np.hypot(dx - p["mu_x"] * dt, dy - p["mu_y"] * dt).clip(min=1e-9) / p["rho0"]
    moving = p["sigma2"] / (2 * p["zeta"]) * h * special.k1(h) * np.exp(-p["zeta"] * abs(dt))
    apart = np.hypot(dx, dy)
    static = p.get("static_sd", 0) ** 2 * np.exp(-2 * apart / p.get("static_range", 1))
    return moving + static + p.get("station_sd", 0) ** 2 * (apart == 0)


def with_values(p, rows, rng):
    """Return rows with values from that covariance, and noise."""
    cov = without_diffusion(p, rows, rows) + p["tau2"] * np.eye(len(rows))
    return rows.assign(value=np.linalg.cholesky(cov) @ rng.standard_normal(len(rows)))


def design(kind, count, times, rng):
    """Return so many rows in a square of 100: "stations", "tracks", "clusters" or "scattered"."""
    places = count // times
    time = np.repeat(np.arange(times), places)
    x, y = rng.uniform(0, 100, (2, len(time)))
    if kind == "stations":
        x, y = np.tile(x[:places], times), np.tile(y[:places], times)
    elif kind == "tracks":  # each reports at its own phase of a cycle of five steps
        walks = rng.normal(0, 2, (2, times, places)).cumsum(axis=1)
        x, y = (np.array([x[:places], y[:places]])[:, None] + walks).reshape(2, -1)
        time = 5 * time + np.tile(rng.integers(5, size=places), times)
    elif kind == "clusters":
        which = rng.integers(6, size=len(time))
        x, y = x[which] + rng.normal(0, 4, len(time)), y[which] + rng.normal(0, 4, len(time))
    return pd.DataFrame({"time": time, "x": x, "y": y})


def cells(side):
    """Return the centres of a map of that square."""
    centres = (np.arange(side) + 0.5) * 100 / side
    return pd.DataFrame({"x": np.tile(centres, side), "y": np.repeat(centres, side)})
