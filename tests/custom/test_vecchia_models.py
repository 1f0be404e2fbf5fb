"""Stations and rows under the Vecchia solver, in a user's own model."""

import dense
import labelled
import numpy as np
import pandas as pd
import plane
import pymc as pm
import pytest
import xarray as xr
from labelled import as_result
from plane import COLUMNS, MOVING, STATIC

import pymc_spate as ps

pytestmark = pytest.mark.versions
FEW = plane.simulated(plane.layout(6, 4))
ROWS, COV = ps.from_points(FEW, **COLUMNS), plane.covariance(plane.ALL, FEW)
GAPPY = FEW.assign(value=FEW.value.mask(FEW.index == 7))
KNOWN = MOVING | STATIC
INTERPRETED = {"mode": "FAST_COMPILE"}


def posterior(**variables):
    arrays = {
        name: (("chain", "draw", *"ab"[: np.ndim(x)]), np.asarray(x)[None, None])
        for name, x in variables.items()
    }
    return as_result(xr.Dataset(arrays, {"chain": [0], "draw": [0]}))


@pytest.mark.parametrize(
    ("data", "mode"),
    [(ps.from_points(GAPPY, **COLUMNS), "NUMBA"), (ps.from_long(GAPPY, **COLUMNS)[::-1].T, "JAX")],
)
def test_the_density_and_its_gradient_are_the_dense_ones(data, mode):
    with pm.Model() as model:
        free = {name: pm.Flat(name) + KNOWN[name] for name in ("mu_x", "station_sd")}
        slope = pm.Flat("slope")
        mean = slope * data.x.broadcast_like(data).transpose(*data.dims).values
        ps.SPDEAdvectionDiffusion("w", **KNOWN | free, mean=mean, observed=data)

    def exact(x):
        p = plane.ALL | {"mu_x": 13 + x[0], "station_sd": 0.3 + x[1]}
        return dense.logp(GAPPY.value - x[2] * GAPPY.x, plane.covariance(p, FEW))

    point = {"mu_x": 1.0, "station_sd": 0.1, "slope": 0.01}
    logp, gradient = model.compile_fn([model.logp(), model.dlogp()], mode=mode)(point)
    assert logp == pytest.approx(exact([*point.values()]), abs=5e-3)
    np.testing.assert_allclose(
        gradient, dense.finite_difference(exact, [*point.values()]), rtol=0.01
    )


def test_draws_of_a_long_record_keep_their_offsets():
    rows, p = plane.layout(20, 25), plane.ALL | {"rho1": 0, "station_sd": 1}
    field = ps.SPDEAdvectionDiffusion.dist(
        **p, like=ps.from_points(rows.assign(value=0.0), **COLUMNS)
    )
    draws = pm.draw(field, 40, random_seed=0, **INTERPRETED)
    white = np.linalg.solve(np.linalg.cholesky(plane.covariance(p, rows)), draws.T)
    assert abs((white**2).mean() - 1) < 4 * np.sqrt(2 / white.size)


def test_draws_have_the_dense_covariance_and_a_stated_standard_deviation():
    field = ps.SPDEAdvectionDiffusion.dist(**KNOWN, mean=2, like=ROWS, observed=True)
    dense.assert_moments(pm.draw(field, 1500, random_seed=0, **INTERPRETED), 2, COV)
    theta = ps.natural_parameters(range=50, sd=3, memory=4)
    first = ps.SPDEAdvectionDiffusion.dist(**theta, like=ROWS)
    value = np.r_[1.0, np.full(23, np.nan)]
    assert pm.logp(first, value).eval(**INTERPRETED) == pytest.approx(
        dense.logp([1.0], np.eye(1) * 9), abs=1e-3
    )


@pytest.mark.parametrize("hint", [None, 0.3])
def test_a_latent_field_has_its_density_in_any_coordinates(hint):
    with pm.Model() as model:
        theta = KNOWN | {"zeta": 0.3 + pm.Flat("change"), "noise_hint": hint}
        field = ps.SPDEAdvectionDiffusion("xi", **theta, mean=1, like=ROWS)
    (values,) = model.replace_rvs_by_values([field])
    outputs = [values, model.logp(jacobian=False), model.logp(), model.dlogp()]
    at = model.compile_fn(outputs, inputs=model.value_vars, **INTERPRETED)
    point = {"change": 0.0, "xi_whitened__": np.random.default_rng(0).normal(size=24)}
    xi, plain, _, gradient = at(point)
    assert plain == pytest.approx(dense.logp(xi - 1, COV), abs=0.02)
    slope = dense.finite_difference(lambda x: at(point | {"change": x[0]})[2], [0.0])
    assert gradient[0] == pytest.approx(slope[0], abs=1e-5)
    again = ps.predict(
        posterior(change=0.0, xi=xi), "xi", kind="latent", draws=300, model=model, random_seed=0
    )
    mean, cov = dense.conditional(xi - 1, COV - 0.05 * np.eye(24), 0.05)
    dense.assert_moments(again.values, 1 + mean, cov)


def test_predictions_and_checks_are_those_of_the_fit():
    wanted = pd.DataFrame({"time": [9, 1.5], "x": [FEW.x[2], 30], "y": FEW.y[2]})
    with pm.Model():
        level, idata = pm.Normal("level"), posterior(level=0.5)
        ps.SPDEAdvectionDiffusion("w", **KNOWN, mean=level, observed=ps.from_long(FEW, **COLUMNS))
        draws = ps.predict(idata, "w", rows=wanted, draws=500, random_seed=0)
        assert ps.predict(idata, "w", 2, draws=2).shape == (2, 2, 6)
        terms = ps.checks.log_likelihood(idata, name="w")
        residuals = ps.checks.residuals(idata, name="w")["residual"]
        assert ps.checks.posterior_predictive(idata, 3, name="w").shape == (3, 4, 6)
        assert ps.plots.plot_drift(idata, name="w").patches
    both, errors = pd.concat([FEW, wanted]), FEW.value - 0.5
    mean, cov = dense.conditional(both.value - 0.5, plane.covariance(plane.ALL, both, False), 0.05)
    dense.assert_moments(draws.values, 0.5 + mean[-2:], cov[-2:, -2:] + 0.05 * np.eye(2))
    assert terms.sum() == pytest.approx(dense.logp(errors, COV), abs=5e-3)
    assert (residuals**2).sum() == pytest.approx(errors @ np.linalg.solve(COV, errors), abs=0.01)


def test_the_whole_field_is_drawn_on_a_labelled_box():
    with pm.Model():
        ps.SPDEAdvectionDiffusion("w", **KNOWN, observed=ps.from_long(FEW, **COLUMNS))
        idata = ps.sample_field(labelled.posterior(40, unused=0.0), "w", random_seed=0)
    cells = {"domain_x": [2, -3], "domain_y": [5]}
    draws = idata.posterior["w_field"][0, :, -1].isel(cells).squeeze()
    wanted = pd.DataFrame({"x": draws["domain_x"], "y": float(draws["domain_y"])})
    both = pd.concat([FEW, wanted.assign(time=FEW.time.max())])
    covariance = plane.covariance(plane.ALL, both, False)
    covariance[-2:, -2:] -= plane.ALL["station_sd"] ** 2 * np.eye(2)  # the field has no such effect
    mean, cov = dense.conditional(both.value, covariance, 0.05)
    dense.assert_moments(draws.values, mean[-2:], cov[-2:, -2:])


@pytest.mark.long
def test_default_parameters_bring_the_static_parts_and_sample_as_fit_does():
    data = ps.from_points(plane.simulated(plane.layout(10, 8)), **COLUMNS)
    with pm.Model():
        theta = ps.default_parameters(data, static=True, nu="free", rho1=0)
        assert {*theta} == {*plane.ALL}
        ps.SPDEAdvectionDiffusion("w", **theta, mean=pm.Normal("a"), observed=data)
        options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
        idata = pm.sample(30, tune=30, random_seed=0, **options)
    assert "tree_depth" not in idata.sample_stats
    assert 0 < idata.posterior["static_sd"].std() < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_modes": 9}, "cannot go with n_modes"),
        ({"mu_x": np.ones(3)}, "a drift that varies"),
        ({"static_range": None}, "static_sd needs static_range"),
        ({"like": None, "shape": (3, 4, 4)}, "station_sd cannot go with a grid"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        ps.SPDEAdvectionDiffusion.dist(**KNOWN | {"like": ROWS} | options)
