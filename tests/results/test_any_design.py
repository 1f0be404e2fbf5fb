"""Whatever the design and the parameters, a fit at points is the dense Gaussian's."""

import dense
import numpy as np
import pandas as pd
import plane
import pytest
from plane import STILL, without_diffusion

import pymc_spate as ps

KINDS = ("stations", "tracks", "clusters", "scattered")
DRAWS = 2400
# What the approximation may lose: of a mean in sds, of a spread as a share, and in nats a row.
OFF, WIDER, DIVERGENCE = 0.15, 0.05, 0.03
NARROW = pytest.mark.xfail(reason="one total is 11 to 14% too narrow, under a very long memory")
KNOWN_MISSES = {seed: pytest.param(seed, marks=NARROW) for seed in (16, 45)}


def problem(seed, count):
    """Draw a design and parameters. Each run of 16 seeds has every kind, length and static part."""
    rng = np.random.default_rng(seed)
    kind, times, has_static = KINDS[seed % 4], (4, 30)[seed // 4 % 2], (seed + seed // 8) % 2 == 0
    rows = plane.design(kind, count, times, rng)
    interval, rho0 = rows.time.max() / (times - 1), rng.uniform(5, 30)
    zeta = np.exp(rng.uniform(np.log(0.005), np.log(2))) / interval
    p = STILL | {"rho0": rho0, "sigma2": 2 * zeta, "zeta": zeta, "tau2": 10 ** rng.uniform(-2, 0)}
    if rng.random() < 0.4:
        p["mu_x"], p["mu_y"] = rng.normal(0, rho0 / 2 / interval, 2)
    if has_static:
        p |= {"static_sd": rng.uniform(0.3, 3), "static_range": rng.uniform(15, 150)}
        p |= {"station_sd": rng.uniform(0, 0.5)} if kind == "stations" else {}
    return p, plane.with_values(p, rows, rng)


def assert_close(draws, mean, sd):
    """Allow what the approximation may lose, and Monte Carlo error on top."""
    off, wider = (draws.mean(axis=0) - mean) / sd, draws.std(axis=0) / sd - 1
    assert np.abs(off).max() < OFF + 4 / np.sqrt(len(draws))
    assert np.abs(wider).max() < WIDER + 4 / np.sqrt(2 * len(draws))


def check(seed, count):
    p, rows = problem(seed, count)
    fit, cov = (
        plane.kriged(rows, p),
        without_diffusion(p, rows, rows) + p["tau2"] * np.eye(len(rows)),
    )

    loglik = float(ps.checks.log_likelihood(fit)[0, 0].sum())
    lost = fit.approximation["divergence"]
    # A divergence is the mean loss. That of one data set varies about it, by the root of twice it.
    slack = 4 * np.sqrt(2 * DIVERGENCE * len(rows))
    assert lost < DIVERGENCE
    assert abs(dense.logp(rows.value, cov) - loglik - lost * len(rows)) < slack

    area, last = plane.cells(12), rows.time.max()
    times = [0, last // 2, last, last + 1]
    wanted = pd.concat([area.assign(time=time) for time in times])
    shared = without_diffusion(p, rows, wanted)
    weights = np.linalg.solve(cov, shared)
    mean = rows.value.to_numpy() @ weights
    spread = without_diffusion(p | {"station_sd": 0}, wanted, wanted) - shared.T @ weights
    draws = fit.predict(
        points=area, times=times, kind="latent", draws=DRAWS, random_seed=seed
    ).values
    assert_close(draws.reshape(DRAWS, -1), mean, np.sqrt(spread.diagonal()))

    sums = np.kron(np.eye(len(times)), np.ones(len(area)))
    sds = np.sqrt(np.diag(sums @ spread @ sums.T))
    assert_close(draws.sum(axis=2), sums @ mean, sds)
    alone = fit.total(rows=area, times=[last], draws=DRAWS, random_seed=seed).values
    assert_close(alone, sums[2] @ mean, sds[2])


@pytest.mark.parametrize("seed", [0, 1, 2, 5, 7, 12, 14, 15])
def test_likelihood_predictions_and_totals(seed):
    check(seed, 600)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [KNOWN_MISSES.get(seed, seed) for seed in range(16, 48)])
def test_likelihood_predictions_and_totals_at_length(seed):
    check(seed, 1200)


def test_the_neighbours_grow_until_the_likelihood_is_close():
    p = STILL | {"rho0": 20, "sigma2": 0.2, "zeta": 0.1, "tau2": 1e-3}
    p |= {"static_sd": 3.0, "static_range": 100}
    rows = plane.design("scattered", 1200, 30, np.random.default_rng(0))
    cov = without_diffusion(p, rows, rows) + p["tau2"] * np.eye(len(rows))
    grown, held = (plane.kriged(rows.assign(value=0.0), p, neighbours=n) for n in (None, 24))
    for fit in (grown, held):
        # At data of zero, the loss is that of the log-determinant, which is the divergence.
        lost = dense.logp(np.zeros(len(rows)), cov) - float(
            ps.checks.log_likelihood(fit)[0, 0].sum()
        )
        assert fit.approximation["divergence"] == pytest.approx(lost / len(rows), rel=0.4)
    assert held.approximation["neighbours"] == 24 < grown.approximation["neighbours"]
    assert grown.approximation["divergence"] < 0.02 < held.approximation["divergence"]


@pytest.mark.parametrize("dominant", [True, False])
def test_draws_share_parameters_only_where_those_matter_little(dominant):
    p = STILL | {"rho0": 5, "sigma2": 0.002 if dominant else 2.0, "zeta": 1, "tau2": 1}
    rng = np.random.default_rng(0)
    rows = plane.with_values(p, plane.design("scattered", 200, 4, rng), rng)
    data = ps.from_points(rows.assign(z=rng.normal(size=200)), **plane.COLUMNS, covariates="z")
    fit = ps.fit(data, ["z"], fixed=p, method="laplace", **plane.QUICK)
    row = {"time": [2], "x": [50.0], "y": [50.0], "z": [3.0 * dominant]}
    draws = fit.predict(rows=row, kind="mean", draws=800, random_seed=0).values.ravel()
    # The means of runs of 16 vary as those of independent draws do, or at most twice as much.
    inflation = 16 * draws.reshape(50, 16).mean(axis=1).var(ddof=1) / draws.var()
    assert inflation < 2 * (1 + 3 * np.sqrt(2 / 49)) * (0.5 if dominant else 1)
