"""The term that docs/layers.md adds, in one file, has all that the others have."""

import dense
import numpy as np
import plane
import pymc as pm
import pytest
import xarray as xr
from graphs import interpreted  # noqa: F401
from scipy import stats

import pymc_spate as ps

pytestmark = [pytest.mark.usefixtures("bumps"), pytest.mark.filterwarnings("ignore::UserWarning")]
ROWS = plane.simulated(plane.layout(6, 4), plane.MOVING)
ROWS["depth"] = np.random.default_rng(0).uniform(0, 10, len(ROWS))
ROWS["value"] += 2 * np.sin(ROWS.depth / 1.5)
DATA = ps.from_points(ROWS, **plane.COLUMNS, covariates=["depth"])
DESIGN = np.exp(-((ROWS.depth.to_numpy()[:, None] - np.arange(0, 11, 2)) ** 2) / 8)
MODEL = {"covariates": ["depth"], "intercept": False, "static": False}
MODEL |= {"fixed": plane.MOVING | {"beta": [0.0]}}


def test_its_posterior_is_the_dense_one_and_survives_saving(tmp_path):
    fit = ps.fit(DATA, **MODEL, **plane.QUICK | {"draws": 300, "chains": 2, "tune": 40})
    rest, grid = plane.covariance(plane.MOVING, ROWS), np.linspace(0.01, 8, 200)
    logp = [dense.logp(ROWS.value, rest + sd**2 * DESIGN @ DESIGN.T) for sd in grid]
    logp += stats.halfnorm.logpdf(grid, scale=ROWS.value.std(ddof=0))
    dense.assert_matches_quadrature(fit.idata.posterior["sd_depth"].values, grid, logp)

    fit.save(tmp_path / "fit.nc")
    rows = ROWS.iloc[[0, 0]].assign(depth=[2.4, 7.1], time=9)
    request = {"rows": rows, "kind": "latent", "draws": 20, "random_seed": 0}
    crest, trough = fit.predict(**request).mean("draw")
    assert crest - trough > 2
    xr.testing.assert_identical(
        ps.load(tmp_path / "fit.nc").predict(**request), fit.predict(**request)
    )


@pytest.mark.usefixtures("interpreted")
def test_its_pymc_model_has_the_dense_density():
    model, effects = ps.build_model(DATA, **MODEL), np.arange(6) / 3
    given = pm.do(model, {"sd_depth": 1.0, "effect_depth": effects})
    expected = dense.logp(ROWS.value - DESIGN @ effects, plane.covariance(plane.MOVING, ROWS))
    assert given.compile_logp()({}) == pytest.approx(expected, abs=0.02)
