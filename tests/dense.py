"""The model as one dense Gaussian, written from its definition and sharing no code with it."""

import json
from pathlib import Path

import arviz as az
import numpy as np
from scipy import stats

REFERENCE = Path(__file__).parent / "reference"
NINE = ("rho0", "sigma2", "zeta", "rho1", "gamma", "alpha", "mu_x", "mu_y", "tau2")
PAPER = dict(zip(NINE, (0.1, 0.2, 0.5, 0.1, 2.0, np.pi / 4, 0.2, -0.2, 0.01), strict=True))
PARAMS = dict(zip(NINE, (0.2, 0.7, 0.3, 0.07, 1.7, 0.5, 0.13, -0.08, 0.05), strict=True))


def reference_data(name):
    values = np.genfromtxt(REFERENCE / f"{name}.csv", delimiter=",")
    side = round(values.shape[1] ** 0.5)
    return values.reshape(-1, side, side)


def reference_json(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def modes(shape, spacing, n_modes=None):
    """Return (kx, ky, lone) for one member of each conjugate pair."""
    (ny, nx), (dy, dx) = shape, spacing
    found = {}
    for j in range(ny // 2, -((ny + 1) // 2), -1):
        for i in range(nx // 2, -((nx + 1) // 2), -1):
            wave, conjugate = (i % nx, j % ny), (-i % nx, -j % ny)
            if conjugate not in found:
                found[wave] = (
                    2 * np.pi * i / (nx * dx),
                    2 * np.pi * j / (ny * dy),
                    wave == conjugate,
                )
    every = list(found.values())
    lengths = sorted(np.hypot(kx, ky) for kx, ky, lone in every for _ in range(2 - lone))
    limit = lengths[min(n_modes or len(lengths), len(lengths)) - 1] * (1 + 1e-9)
    return [mode for mode in every if np.hypot(*mode[:2]) <= limit]


def covariance(
    p, shape, spacing=None, nu=1, dt=1, n_modes=None, init="stationary", points=None, noise=True
):
    """Return the covariance over (time, cell) for shape (T, ny, nx), or over (time, point).

    `points` is (x, y), measured from the first cell. `dt` and the drift may vary by step.
    """
    n_times, ny, nx = shape
    dy, dx = spacing or (1 / max(ny, nx),) * 2
    x, y = points or (np.tile(np.arange(nx) * dx, ny), np.repeat(np.arange(ny) * dy, nx))
    steps = [np.broadcast_to(v, max(n_times - 1, 1)) for v in (dt, p["mu_x"], p["mu_y"])]
    time, east, north = (
        np.concatenate([[0], np.cumsum(steps[0] * v)])[:n_times] for v in (1, *steps[1:])
    )
    kept = modes((ny, nx), (dy, dx), n_modes)
    weights = [(kx**2 + ky**2 + p["rho0"] ** -2) ** -(nu + 1) / (1 + lone) for kx, ky, lone in kept]
    total = sum(w * (2 - mode[2]) for w, mode in zip(weights, kept, strict=True))
    cos, sin = np.cos(p["alpha"]), np.sin(p["alpha"])
    result = np.zeros((n_times * len(x),) * 2)
    for weight, (kx, ky, lone) in zip(weights, kept, strict=True):
        f = weight / total * p["sigma2"] * nx * ny
        spread = (kx * cos + ky * sin) ** 2 + ((ky * cos - kx * sin) / p["gamma"]) ** 2
        rate = p["zeta"] + p["rho1"] ** 2 * spread
        settled, g2 = f / (2 * rate), np.exp(-2 * rate * steps[0][0])
        first = settled * {"stationary": 1, "spate": 1 - g2**2, "innovation": 1 - g2}[init]
        variance = settled + (first - settled) * np.exp(-2 * rate * time)
        earlier = np.minimum.outer(np.arange(n_times), np.arange(n_times))
        lag = np.abs(np.subtract.outer(time, time))
        lagged = variance[earlier] * np.exp(-rate * lag)
        if p.get("inertia"):  # a continuous autoregression with the roots rate and fast
            fast = rate + 1 / p["inertia"]
            lagged = settled * (fast * np.exp(-rate * lag) - rate * np.exp(-fast * lag))
            lagged /= fast - rate
        phase = np.add.outer(-(kx * east + ky * north) * (not lone), kx * x + ky * y).ravel()
        waves = np.outer(np.cos(phase), np.cos(phase))
        waves = waves if lone else 2 * (waves + np.outer(np.sin(phase), np.sin(phase)))
        result += np.kron(lagged, np.ones((len(x),) * 2)) * waves / (nx * ny)
    return result + noise * p["tau2"] * np.eye(len(result))


def static_covariance(sd, reach, shape, spacing=None):
    """Return that of a field that stays put: the periodic form of exp(-2 distance / reach)."""
    white = PARAMS | {"rho0": reach / 2, "sigma2": sd**2, "zeta": 0.5, "rho1": 0}
    frame = covariance(white, (1, *shape[1:]), spacing, nu=0.5, noise=False)
    return np.kron(np.ones((shape[0],) * 2), frame)


def logp(values, cov):
    """Return the log density of the values that are not NaN, at mean zero."""
    values = np.ravel(values)
    seen = ~np.isnan(values)
    factor = stats.Covariance.from_cholesky(np.linalg.cholesky(cov[np.ix_(seen, seen)]))
    return stats.multivariate_normal(np.zeros(seen.sum()), factor).logpdf(values[seen])


def conditional(values, field_cov, tau2):
    """Return the field's mean and covariance everywhere, given noisy values where not NaN."""
    values = np.ravel(values)
    seen = ~np.isnan(values)
    weights = np.linalg.solve(
        field_cov[np.ix_(seen, seen)] + tau2 * np.eye(seen.sum()), field_cov[seen]
    )
    return weights.T @ values[seen], field_cov - field_cov[:, seen] @ weights


def assert_moments(draws, mean, cov, effective=None, limit=5.0):
    """Check every mean and covariance of draws to within `limit` Monte Carlo standard errors."""
    draws = np.reshape(draws, (len(draws), -1))
    count, variance = effective or len(draws), np.diag(cov)
    assert np.abs((draws.mean(axis=0) - mean) / np.sqrt(variance / count)).max() < limit
    errors = np.sqrt((np.outer(variance, variance) + cov**2) / count)
    assert np.abs((np.cov(draws.T) - cov) / errors).max() < limit + 0.5


def finite_difference(function, x, step=1e-4):
    """Return the gradient by a fourth-order central difference."""
    x = np.asarray(x, dtype=float)
    gradient = np.empty(x.shape)
    for index in np.ndindex(x.shape):
        h = np.zeros(x.shape)
        h[index] = step * max(abs(x[index]), 0.1)
        near, far = (function(x + k * h) - function(x - k * h) for k in (1, 2))
        gradient[index] = (8 * near - far) / (12 * h[index])
    return gradient


def assert_matches_quadrature(draws, grid, logp):
    """Compare the mean and variance of (chain, draw) values with a density on a grid."""
    weights = np.exp(logp - logp.max())
    assert weights[[0, -1]].max() < 1e-3
    mean = np.average(grid, weights=weights)
    for values, exact in ((draws, mean), ((draws - mean) ** 2, None)):
        exact = np.average((grid - mean) ** 2, weights=weights) if exact is None else exact
        error = values.std() / np.sqrt(float(az.ess(values, method="mean")))
        assert abs(values.mean() - exact) < 4 * error
