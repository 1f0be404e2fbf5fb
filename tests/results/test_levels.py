"""A survey's level: the tempered link, and parts of a survey in which nothing was caught."""

import numpy as np
import pandas as pd
import plane
import pytest
from plane import COLUMNS, QUICK
from scipy import stats

import pymc_spate as ps
from pymc_spate._model.likelihoods.tempered import bent

FAST = QUICK | {"method": "laplace", "draws": 250}
AREA = plane.cells(15).eval("depth = 30 + 2.5 * x")


def hauls(rng, count=400):
    return plane.design("scattered", count, 4, rng).eval("depth = 30 + 2.5 * x")


def test_the_link_is_the_logarithm_at_its_centre_and_a_power_far_above():
    x = np.array([-400.0, -1e-4, 0.0, 1e-4, 3.0, 1e6, 2e6])
    values, slopes = bent(x, 0.5)
    np.testing.assert_allclose(values[1:4], x[1:4], atol=1e-8)
    assert np.exp(values[-1] - values[-2]) == pytest.approx(2**2, rel=1e-4)
    np.testing.assert_allclose(slopes, (bent(x + 1e-3, 0.5)[0] - values) / 1e-3, rtol=1e-3)
    np.testing.assert_allclose(bent(x[:5], 1e-7)[0], x[:5], rtol=1e-4, atol=1e-8)


def test_wide_empty_areas_do_not_inflate_a_total():
    """Half of the map is empty, and the rest holds a like number everywhere."""

    def density(rows):
        return 30 * stats.norm.cdf(6 * (np.sin(rows.x / 7) + np.cos(rows.y / 8))) ** 3

    rng = np.random.default_rng(0)
    rows = hauls(rng).assign(effort=np.log(rng.uniform(0.5, 2, 400)))
    rows["value"] = rng.poisson(density(rows) * np.exp(rows.effort) * rng.gamma(5, 0.2, 400))
    data = ps.from_points(rows, **COLUMNS, covariates="effort")
    options = FAST | {"family": "negative_binomial", "offset": "effort"}
    fit, logged = ps.fit(data, **options), ps.fit(data, link="log", **options)
    ours, theirs = (
        each.total(rows=AREA.assign(effort=0.0), times=[1], random_seed=0) / density(AREA).sum()
        for each in (fit, logged)
    )
    assert abs(ours.mean() - 1) < 3 * ours.std() < 0.3
    assert theirs.mean() > 1.3
    assert "bend" not in logged.idata.posterior

    # Effort stays a plain multiplier, and the latent value is the logarithm of the mean.
    twice = pd.concat([AREA[:20].assign(effort=effort, time=1) for effort in np.log([1, 10])])
    mean, latent = (
        fit.predict(rows=twice, kind=k, draws=5, random_seed=0) for k in ("mean", "latent")
    )
    np.testing.assert_allclose(mean[:, 20:], 10 * mean.values[:, :20])
    np.testing.assert_allclose(np.exp(latent), mean)


def test_a_link_needs_a_family_that_has_it():
    data = ps.from_points(hauls(np.random.default_rng(0)).eval("value = depth"), **COLUMNS)
    with pytest.raises(ValueError, match="link='log' goes with counts and amounts"):
        ps.fit(data, link="log")
    with pytest.raises(ValueError, match="link must be one of"):
        ps.fit(data, family="gamma", link="identity")


@pytest.mark.parametrize("family", ["poisson", "tweedie"])
@pytest.mark.long
def test_a_year_of_empty_hauls_has_a_small_index(family):
    rng = np.random.default_rng(1)
    rows = hauls(rng)
    rows["value"] = rng.poisson(6 * np.exp(np.sin(rows.y / 12))) * (rows.time != 2)
    if family == "tweedie":
        rows["value"] = rng.gamma(rows.value / 2, 2.0) * (rng.random(400) < 0.9)
    fit = ps.fit(ps.from_points(rows, **COLUMNS), family=family, formula="~ 0 + C(time)", **FAST)
    index = fit.total(rows=AREA, area=1 / len(AREA), random_seed=0)
    # A hundred empty hauls bound a Poisson mean by 3 / 100, with 95% confidence.
    assert index.sel(time=2).mean() < 0.1 and index.sel(time=2).quantile(0.95) < 0.2
    assert index.sel(time=1).mean() == pytest.approx(rows.value[rows.time == 1].mean(), rel=0.2)


@pytest.mark.parametrize(
    "options", [{"family": "tweedie"}, {"family": "hurdle_gamma", "hurdle": "separate"}]
)
@pytest.mark.long
def test_a_species_of_one_depth_band_has_the_right_index(options):
    def chance(rows):
        return 0.8 * np.exp(-(((rows.depth - 220) / 25) ** 2))

    rng = np.random.default_rng(2)
    rows = hauls(rng, 500)
    rows["value"] = (rng.random(500) < chance(rows)) * rng.gamma(2, 5, 500)
    data = ps.from_points(rows, **COLUMNS, covariates="depth")
    fit = ps.fit(data, formula="~ cr(depth, df=4)", **FAST | options)
    ratio = fit.total(rows=AREA, times=[1], random_seed=0) / (10 * chance(AREA).sum())
    assert 0.6 < ratio.mean() < 1.6 and ratio.max() < 4


@pytest.mark.parametrize("seed", [186, 386])  # whose full Newton steps run away
def test_the_search_for_the_mode_keeps_to_the_datas_level(seed):
    rng, p = np.random.default_rng(1), {"rho0": 0.1, "sigma2": 0.2, "zeta": 0.5, "rho1": 0.05}
    field = ps.simulate(p | {"mu_x": 0.1, "tau2": 0.01}, (5, 20, 20), rng)["xi"][:, :12, :12]
    rows = field.to_dataframe().reset_index().eval("depth = x + y").sample(500, random_state=1)
    rows["value"] = rng.poisson(np.exp(1 + rows.xi + rows.depth))
    data = ps.from_points(rows, **COLUMNS, covariates="depth")
    fit = ps.fit(
        data, family="poisson", formula="~ cr(depth, df=3)", **FAST | {"random_seed": seed}
    )
    level = fit.summary().loc["intercept"]
    assert abs(level["mean"] - 1) < 3 * level["sd"]
