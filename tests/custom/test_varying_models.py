"""A drift that varies over the map, in a user's own model."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from flows import FLOWS, carried
from graphs import interpreted  # noqa: F401
from labelled import posterior
from numpy.testing import assert_allclose
from samples import gauges, weather

import pymc_spate as ps

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::pymc_spate.DomainWarning"),
    pytest.mark.filterwarnings("ignore::pymc_spate.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::pymc_spate.DataWarning"),
]
Field = ps.SPDEAdvectionDiffusion
KNOWN = {"rho0": 3.0, "sigma2": 0.1, "zeta": 0.02, "rho1": 0.8, "gamma": 1, "tau2": 0.0025}
LATENT, NOTHING = KNOWN | {"tau2": 0}, posterior(1, unused=0.0)
DATA, FLOW = carried("rotation", (12, 12, 14))  # two runs
HILLS = np.sin(DATA["y"] / 5) * np.cos(DATA["x"] / 4)
GAPPY = (DATA + 2 * HILLS).where((np.abs(DATA["x"] - 3) + np.abs(DATA["y"]) > 4) | (DATA < 0))
QUIET = {"progressbar": False, "chains": 1, "random_seed": 0}


def turned(data):
    return data.isel(y=slice(None, None, -1)).transpose(..., "x", "y")


def rms(x):
    return float(np.sqrt((x**2).mean()))


def as_fit_builds_it(drift, **options):
    fixed = KNOWN | {"beta": 2.0, "intercept": 0.3, "mu_x": 0.1, "mu_y": -0.2} | options
    order = 1 + ("inertia" in options)
    return ps.build_model(GAPPY, {"h": HILLS}, fixed=fixed, padding=0.25, drift=drift, order=order)


@pytest.mark.versions
@pytest.mark.parametrize(("drift", "more"), [(FLOW, {}), ("varying", {"inertia": 0.8})])
def test_the_density_is_the_fits_however_the_mean_and_the_data_are_given(drift, more):
    theirs = as_fit_builds_it(drift, **more)
    mean = theirs["w_unobserved"].owner.inputs[0].owner.inputs[2].eval()
    unseen = theirs["w_unobserved"].owner.inputs[1].eval()
    residuals = 0.1 * np.random.default_rng(0).normal(size=unseen.sum())
    wanted = theirs.compile_logp()({"w_unobserved": mean[unseen] + residuals})
    data, hills = turned(GAPPY), turned(HILLS).values
    for is_constant in (True, False):
        with pm.Model() as model:
            covariate = hills if is_constant else pm.Data("hills", hills)
            observed = data if is_constant else pm.Data("values", data.fillna(99).values)
            theta = KNOWN | more | {"mu_x": 0.1, "mu_y": -0.2, "mean": 0.3 + 2 * covariate}
            Field("w", **theta, observed=observed, like=data, padding=0.25, drift=drift)
        start = model.initial_point()["w_unobserved"]
        assert model.compile_logp()({"w_unobserved": start + residuals}) == pytest.approx(wanted)


@pytest.mark.versions
@pytest.mark.parametrize("mode", [None, "NUMBA"])
def test_a_latent_field_is_read_along_the_closed_form_paths(mode):
    like = turned(DATA[:5])
    with pm.Model() as model:
        mean = turned(HILLS)
        xi = Field("xi", **LATENT, mean=mean, like=like, padding=0.5, drift=FLOW)
    cells = model["xi_padded"]
    _, ny, nx = cells.type.shape

    def wave(x, y):
        return np.sin(2 * np.pi * (x / nx + y / ny))

    x, y = np.meshgrid(np.arange(14) - 6.5, np.arange(12) - 5.5)
    ends = (FLOWS["rotation"][1](x, y, t - 4) for t in range(5))
    wanted = turned(DATA[:5].copy(data=[wave(x + 6.5, y + 5.5) for x, y in ends]) + HILLS).values
    weights, step = (np.random.default_rng(0).normal(size=x.type.shape) for x in (xi, cells))
    function = pm.compile([cells], [xi, pt.grad((xi * weights).sum(), cells)], mode=mode)
    frames = np.tile(wave(*np.meshgrid(np.arange(nx), np.arange(ny))), (5, 1, 1))
    values, gradient = function(frames)
    assert_allclose(values[:, 2:-2, 2:-2], wanted[:, 2:-2, 2:-2], atol=2e-3)
    change = ((function(frames + step)[0] - values) * weights).sum()
    assert change == pytest.approx((gradient * step).sum())


@pytest.mark.parametrize("how", ["observed", "like"])
def test_uniform_winds_are_a_constant_drift(how):
    data, flow = carried("uniform", (4, 6, 8))
    found = []
    for options in ({"drift": flow}, {"mu_x": 2.6, "mu_y": -1.2}):
        with pm.Model() as model:
            theta = KNOWN if how == "observed" else LATENT
            w = Field("w", **theta, **options, mean=HILLS[3:9, 3:11], **{how: data}, padding=0.5)
        found.append(pm.draw(w, random_seed=0))
        if how == "observed":
            found.append(model.compile_logp()(model.initial_point()))
    for one, other in zip(found[: len(found) // 2], found[len(found) // 2 :], strict=True):
        assert_allclose(one, other, atol=1e-7)


def test_predictions_are_those_of_a_fit():
    request = {
        "times": [*DATA["time"].values[[1, 6]], DATA["time"].values[-1] + pd.Timedelta("8min")]
    }
    request |= {"kind": "latent", "draws": 60, "random_seed": 0}
    fixed = KNOWN | {"beta": 2.0}
    fit = ps.fit(
        GAPPY, {"h": HILLS}, False, padding=0.25, fixed=fixed, drift=FLOW, draws=4, **QUIET
    )
    wanted = fit.predict(**request)
    with pm.Model():
        Field("w", **KNOWN, mean=2 * HILLS, observed=turned(GAPPY), padding=0.25, drift=FLOW)
        custom = ps.predict(NOTHING, "w", **request)
        few = request | {"draws": 2}
        at = {"x": DATA["x"].values[[3, 10, 9]], "y": DATA["y"].values[[5, 7, 1]]}
        whole, points = ps.predict(NOTHING, "w", **few), ps.predict(NOTHING, "w", points=at, **few)
        rows = pd.DataFrame(at | {"time": few.pop("times")})
        rows = ps.predict(NOTHING, "w", rows=rows, mean=0.0, **few)
    error = (custom.mean("draw") - wanted.mean("draw")) / wanted.std("draw")
    assert rms(error) < 1.3 * np.sqrt(2 / 60)
    assert_allclose((custom.std("draw") / wanted.std("draw")).mean(["x", "y"]), 1, atol=0.1)
    cells = {name: xr.DataArray(x, dims="point") for name, x in at.items()}
    assert_allclose(points, whole.sel(cells), atol=1e-9)
    assert_allclose(rows, np.diagonal((whole - 2 * HILLS).sel(cells), 0, 1, 2), atol=1e-9)


@pytest.mark.versions
def test_a_latent_field_is_predicted_as_it_was_drawn():
    like = DATA.where(DATA["time"] < DATA["time"][-2])
    with pm.Model() as model:
        xi = Field("xi", **LATENT, mean=1 + HILLS, like=like, padding="auto", drift="varying")
        cells, wanted = pm.draw([model["xi_padded"], xi], random_seed=0)
        idata = posterior(1, xi_padded=cells)
        assert_allclose(ps.predict(idata, "xi", draws=1)[0], wanted, atol=1e-6)


@pytest.mark.versions
def test_the_documented_model_samples_forecasts_and_is_checked():
    data = carried("rotation", (9, 24, 28))[0]
    seen = data[:6].copy()
    seen[2, 4:8, 5:9] = np.nan
    with pm.Model():
        theta = ps.default_parameters(seen, order=2, drift="varying", gamma=1)
        w = Field("w", **theta, observed=seen, padding="auto", drift="varying")
        pm.Deterministic("whole", w)
        idata = pm.sample(20, tune=20, compute_convergence_checks=False, **QUIET)
        forecast = ps.predict(idata, "w", steps=3, draws=20, random_seed=0)
        arrows = ps.plots.plot_flow(idata, name="w").collections[-1]
        assert 0.8 < float(ps.checks.residuals(idata, 0, name="w")["residual"].std()) < 1.2
        replicates = ps.checks.posterior_predictive(idata, 2, 0, name="w")
        with pytest.raises(ValueError, match="interpolated"):
            ps.checks.log_likelihood(idata, name="w")
    assert rms(forecast.mean("draw") - data[6:]) < 0.9 * rms(data[5].values - data[6:])
    assert (replicates.isnull() == seen.isnull()).all()
    assert np.corrcoef(arrows.U, -arrows.Y)[0, 1] > 0.9 < np.corrcoef(arrows.V, arrows.X)[0, 1]
    assert_allclose(idata.observed_data["w"], seen)
    errors = idata.posterior["whole"].values.mean(axis=(0, 1)) - data[:6]
    assert rms(errors.where(seen.notnull())) < 1e-9
    assert rms(errors.where(seen.isnull())) < 0.5 * float(data.std())


def test_default_parameters_bring_their_flow_and_refuse_another():
    data, flow = carried("shear", (4, 12, 14))
    with pm.Model() as model:
        given = ps.default_parameters(data, drift=flow)
        assert_allclose([given["mu_x"], given["mu_y"]], [2, 0], atol=1e-9)
        Field("given", **given, observed=data, drift=flow)
        with pm.Model("second"):
            found = ps.default_parameters(data, drift="varying")
        Field("xi", **found, like=0 * data, drift="varying")  # which has no flow of its own
        for theta, options, message in [
            (given, {}, "the same drift="),
            (found, {}, "the same drift="),
            (found, {"observed": data.values}, "length unit|the same drift="),
            (found, {"drift": flow}, "another drift"),
            (given, {"drift": "varying"}, "another drift"),
            (given, {"drift": (flow["mu_y"], flow["mu_x"])}, "another drift"),
            (found, {"drift": "varying", "observed": data[1:]}, "another drift"),
        ]:
            with pytest.raises(ValueError, match=message):
                Field("w", **theta, **{"observed": data, "padding": 0} | options)
    assert "mu_x" not in model.named_vars


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": DATA.values}, "drift needs a labelled grid"),
        ({"shape": DATA.shape}, "drift needs a labelled grid"),
        ({"observed": gauges(weather())}, "drift needs a grid"),
        ({"observed": DATA.expand_dims(storm=2)}, "replicates"),
        ({"observed": DATA, "static_sd": 1, "static_range": 3}, "static field cannot go"),
        ({"observed": DATA, "init": "spate"}, "init='spate' cannot go"),
        ({"observed": DATA, "drift": "smooth"}, "drift must be"),
        ({"like": DATA * np.nan}, "Give winds"),
    ],
)
def test_what_cannot_follow_a_flow_is_refused(options, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        Field("w", **KNOWN, **{"drift": "varying"} | options)


@pytest.mark.filterwarnings("error:.*lies far from the others")
def test_the_model_of_a_fit_does_not_pass_its_frame_off_as_the_map():
    model = ps.build_model(DATA, fixed={"gamma": 1}, nu=1, padding=0, drift=FLOW)
    with pytest.raises(ValueError, match="lies in a Lagrangian frame"):
        ps.predict(NOTHING, "w", steps=1, model=model)


@pytest.mark.filterwarnings("ignore::pymc_spate.DomainWarning")
def test_whole_fields_are_those_of_the_prediction():
    with pm.Model():
        Field("w", **KNOWN, observed=DATA, drift=FLOW)
        many, how = posterior(30, unused=0.0), {"kind": "latent", "draws": 30, "random_seed": 1}
        predictions = ps.predict(many, "w", 1, **how), ps.predict(many, "w", **how)
        forecast = ps.forecast_field(many, "w", 1, random_seed=0)
        past = ps.sample_field(many, "w", random_seed=0).posterior["w_field"]
    for whole, predicted in zip((forecast, past), predictions, strict=True):
        a, b = whole.values[0], predicted.values
        errors = (a.mean(axis=0) - b.mean(axis=0)) / np.sqrt((a.var(axis=0) + b.var(axis=0)) / 29)
        assert np.sqrt(np.mean(errors**2)) < 1.5


def test_the_tools_that_work_on_the_cells_are_refused():
    with pm.Model() as model:
        with pytest.warns(ps.DomainWarning, match="wraps the map"):
            xi = Field("xi", **LATENT, like=DATA, drift=FLOW)
        for field in (xi, model["xi_padded"]):
            with pytest.raises(ValueError, match="cannot go with drift="):
                ps.FFBSStep([field])
        with pytest.raises(TypeError, match="drift is for"):
            ps.SpectralField("own", lambda kx, ky: (1, 0, 1), like=DATA, drift=FLOW)
        with pytest.raises(ValueError, match="replicates"):
            ps.default_parameters(DATA.expand_dims(storm=2), drift="varying")
