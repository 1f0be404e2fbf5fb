"""`predict`, and the checks and plots, for a field in a user's own model."""

import dense
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from dense import PARAMS, assert_moments
from graphs import interpreted  # noqa: F401
from labelled import (
    KM,
    STEPS,
    as_result,
    at_steps,
    grid,
    grid_covariance,
    posterior,
    shuffled,
    stations,
)
from numpy.testing import assert_allclose

import pymc_spate as ps

pytestmark = [
    pytest.mark.versions,
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::pymc_spate.DomainWarning"),
]
Field = ps.SPDEAdvectionDiffusion
DRAWS = {"draws": 400, "random_seed": 1}
IDATA = posterior(level=2.0)


def given(values, cov, tau2, wanted):
    """Return the dense mean and covariance of the field at some positions of the values."""
    mean, cov = dense.conditional(values, cov, tau2)
    wanted = np.arange(np.size(values)).reshape(np.shape(values))[wanted].ravel()
    return mean[wanted], cov[np.ix_(wanted, wanted)]


def on_steps(data, steps):
    return data.reindex(time=at_steps(steps)).values


def test_gaps_times_between_and_forecasts_match_the_dense_conditional():
    data, steps = grid(), np.array([-1, 0, 1, 1.5, 2, 4, 5])
    with pm.Model():
        Field("w", **KM, mean=pm.Normal("level"), observed=shuffled(data), padding=0.5)
        found = ps.predict(IDATA, "w", times=at_steps([5, 1.5, -1, 4]), kind="latent", **DRAWS)
    assert found.dims == ("draw", "x", "y", "time")
    assert found.y.values.tolist() == [12, 10]
    assert (found.name, found.attrs["units"]) == ("rain", "mm")
    cov = grid_covariance(steps=steps, noise=False)
    mean, cov = given(on_steps(data, steps) - 2, cov, KM["tau2"], [6, 3, 0, 5])
    assert_moments(found.sortby("y").transpose("draw", *data.dims).values, 2 + mean, cov)


def test_an_observation_at_points_has_noise_and_the_interpolated_mean():
    data, points = grid(), {"x": [1.5, 6.0], "y": [11.0, 10.5]}
    with pm.Model():
        mean = pm.Normal("level") * data.x.values
        Field("w", **KM | {"tau2": 0.5}, mean=mean, observed=data, padding=0.5)
        found = ps.predict(IDATA, "w", 1, points=points, **DRAWS)
        on_map = ps.predict(IDATA, "w", 1, grid=points, **DRAWS)
    assert found.dims == ("draw", "time", "point")
    assert found.time.values == at_steps([5])
    assert on_map.dims == ("draw", "time", "y", "x")
    steps, x, y = [*STEPS, 5], [0, 3, 6, 0, 3, 6, 1.5, 6], [0, 0, 0, 2, 2, 2, 1, 0.5]
    values = np.full((5, 8), np.nan)
    values[:4, :6] = (data - 2 * data.x).values.reshape(4, 6)
    cov = grid_covariance(steps=steps, points=(np.array(x), np.array(y)), noise=False)
    mean, cov = given(values, cov, 0.5, np.s_[4, 6:])
    for draws in (found.values, on_map.values[:, 0, [0, 1], [0, 1]]):
        assert_moments(draws, mean + np.array([3, 12]), cov + 0.5 * np.eye(2))


@pytest.mark.parametrize("labelled", [True, False])
def test_stations_match_the_dense_conditional(labelled):
    data, habitat = stations(), np.array([0.5, -1, 0, 1])
    with pm.Model() as model:
        mean = pm.Normal("level") * habitat
        Field("w", **KM, mean=mean, n_modes=9, observed=data, padding=0.5)
    domain = model["w"].owner.op.layout.embedding.domain
    if not labelled:
        with pm.Model() as model:
            where = {"x": data.x, "y": data.y, "domain": domain, "dt": np.diff(STEPS)}
            mean = pm.Normal("level") * habitat
            ps.SPDEStations("w", **where, **KM, mean=mean, n_modes=9, observed=data.values)
    found = ps.predict(IDATA, "w", 1, kind="latent", model=model, **DRAWS)
    assert found.time.values == (at_steps([5]) if labelled else 5)
    points = data.x.values - domain.origin[1], data.y.values - domain.origin[0]
    options = {"dt": [1, 1, 2, 1], "n_modes": 9, "points": points, "noise": False}
    cov = dense.covariance(KM, (5, *domain.shape), domain.spacing, **options)
    mean, cov = given(on_steps(data, [*STEPS, 5]) - 2 * habitat, cov, KM["tau2"], 4)
    assert_moments(found.values, mean + 2 * habitat, cov)
    with pytest.raises(ValueError, match="differs by station"):
        ps.predict(IDATA, "w", grid=True, model=model)
    assert ps.predict(IDATA, "w", 1, grid=True, mean=0, model=model, draws=1).ndim == 4


@pytest.mark.parametrize("make", [grid, stations])
def test_a_latent_field_is_reproduced_and_continued(make):
    data = make()
    with pm.Model():
        mean = pm.Normal("level") + np.arange(data.shape[-1])
        Field("xi", **KM | {"tau2": 0}, mean=mean, like=data, padding=0.5)
        prior = pm.sample_prior_predictive(300, random_seed=1).prior
        idata = as_result(xr.Dataset({name: prior[name] for name in prior}))
        found = ps.predict(idata, "xi", times=at_steps([*STEPS, 5]), draws=300, random_seed=1)
    assert found.name == "xi"
    same = prior["xi"].sel(chain=found.from_chain, draw=found.from_draw)
    assert_allclose(found[:, :4], same, atol=1e-8)
    if make is grid:
        level = prior["level"].values[0, found.from_draw.values, None, None, None]
        cov = grid_covariance(steps=[4, 5], noise=False)
        assert_moments(found.values[:, 3:] - level - np.arange(3), np.zeros(12), cov)


def test_drift_that_varies_in_time_goes_on_as_it_is_told():
    values, wind = np.random.default_rng(0).normal(size=(3, 3, 4)), np.array([0.1, -0.05])
    with pm.Model():
        coupling = pm.Normal("level")
        Field("w", **PARAMS | {"mu_x": coupling * wind}, dt=0.5, observed=values)
        coming = {"mu_x": coupling * np.array([0.15, 0.0]), "mu_y": 0.1}
        found = ps.predict(IDATA, "w", times=[0.25, 2, 1.5], kind="latent", **coming, **DRAWS)
        with pytest.raises(ValueError, match="Pass mu_x= and mu_y="):
            ps.predict(IDATA, "w", 1)
    drift = {"mu_x": [0.2, 0.2, -0.1, 0.3, 0], "mu_y": [PARAMS["mu_y"]] * 3 + [0.1] * 2}
    cov = dense.covariance(PARAMS | drift, (6, 3, 4), dt=[0.25, 0.25, 0.5, 0.5, 0.5], noise=False)
    whole = np.full((6, 3, 4), np.nan)
    whole[[0, 2, 3]] = values
    assert_moments(found.values, *given(whole, cov, PARAMS["tau2"], [1, 5, 4]))


def test_a_field_read_by_position_takes_the_labels_that_there_are():
    data = grid(gaps=False).assign_coords(time=at_steps(range(4)), y=[0, 1], x=[0, 1, 2])
    coords = {dim: data[dim].values for dim in data.dims}
    with pm.Model(coords=coords):
        Field("w", **PARAMS, mean=pm.Normal("level"), observed=data.values, dims=data.dims)
        result = ps.predict(IDATA, "w", 1, points={"x": 1.5, "y": 1}, **DRAWS)
    with pm.Model():
        Field("w", **PARAMS, mean=pm.Normal("level"), observed=data.values)
        plain = ps.predict(IDATA, "w", 1, points={"x": 0.5, "y": 1 / 3}, **DRAWS)
    assert result.time.values == at_steps([4])
    assert_allclose(result, plain, atol=1e-12)


def test_every_form_of_the_future_mean_gives_the_same_draws():
    data = shuffled(grid())
    future = shuffled(grid(1, False)[:2].assign_coords(time=at_steps([5, 6])))
    idata = as_result(xr.Dataset({"b": (("chain", "draw"), [[1.0, 2], [3, 4]])}))
    with pm.Model():
        b = pm.Normal("b")
        Field("w", **KM, mean=b * shuffled(grid(2, False)).values, observed=data, padding=0.5)

        def predict(mean):
            return ps.predict(idata, "w", 2, mean=mean, draws=4, random_seed=1)

        base, slopes = predict(0), idata.posterior["b"]
        expected = base + future * xr.DataArray(1 + 2 * base.from_chain + base.from_draw)
        by_label = slopes * future.sortby("y").transpose("time", ...)
        for mean in (b * future.values, by_label, (slopes * future).values):
            assert_allclose(predict(mean), expected)
        assert_allclose(predict(future), base + future)
        for mean, message in [
            (None, "varies in time. Pass mean="),
            (np.zeros((3, 2, 4)), r"mean has shape \(3, 2, 4\)"),
            (b * np.zeros((3, 2, 4)), r"mean has shape \(3, 2, 4\)"),
            (future.isel(time=[0]), "mean lacks 1 of the labels needed along 'time'"),
            (future.rename(x="east"), r"mean has dimensions \['east'\]"),
        ]:
            with pytest.raises(ValueError, match=message):
                predict(mean)


def test_the_prediction_is_blank_only_where_a_covariate_is():
    data = grid()
    data[:, 0, 0] = np.nan
    depth = np.where(data.notnull().any("time"), np.arange(6.0).reshape(2, 3), np.nan)
    with pm.Model():
        Field("w", **KM, mean=pm.Normal("level") * depth, observed=data, padding=0.5)
        found = ps.predict(IDATA, "w", 2, draws=2, random_seed=1)
    assert (np.isnan(found.values) == np.isnan(depth)).all()


def test_replicates_are_predicted_from_their_own_data_and_parameters():
    data = xr.concat([grid(0), grid(1, gaps=False)], "storm").assign_coords(storm=["a", "b"])
    with pm.Model():
        Field("w", **KM | {"mu_x": pm.Normal("east", shape=2)}, observed=data, padding=0.5)
        idata = posterior(east=[2.0, -1.0])
        found = ps.predict(idata, "w", 1, kind="latent", **DRAWS)
        terms = ps.checks.log_likelihood(idata, name="w")
        errors = ps.checks.residuals(idata, 1, name="w")
    assert found.dims == ("draw", *data.dims)
    assert (errors["residual"].isnull() == data.isnull()).all()
    for storm, east in zip("ab", (2.0, -1.0), strict=True):
        of_storm, params = data.sel(storm=storm), KM | {"mu_x": east}
        cov = grid_covariance(params, [*STEPS, 5], noise=False)
        expected = given(on_steps(of_storm, [*STEPS, 5]), cov, KM["tau2"], 4)
        assert_moments(found.sel(storm=storm).values, *expected)
        assert_allclose(terms.sel(storm=storm).sum(), dense.logp(of_storm, grid_covariance(params)))


def test_replicates_at_stations_have_their_own_gaps():
    data = xr.concat([stations(0), stations(1).fillna(0).where(np.arange(4) != 1)], "storm")

    def results(observed):
        with pm.Model() as model:
            Field("w", **KM, mean=pm.Normal("level"), n_modes=9, observed=observed, padding=0.5)
            found = ps.predict(IDATA, "w", 1, **DRAWS)
            terms = ps.checks.log_likelihood(IDATA, name="w")
        return model.compile_logp([model["w"]])({"level": 2.0}), terms, found

    logp, terms, found = results(data)
    assert_allclose(logp, terms.sum())
    for storm, of_storm in enumerate(data):
        logp, _, alone = results(of_storm)
        assert_allclose(terms[0, 0, storm].sum(), logp)
        apart = found[:, storm].mean("draw") - alone.mean("draw")
        assert (abs(apart) < 4 * alone.std("draw") * np.sqrt(2 / 400)).all()


def test_sample_field_gives_the_whole_padded_domain_of_a_labelled_field():
    data = grid()
    with pm.Model():
        Field("w", **KM, mean=pm.Normal("level"), observed=shuffled(data), padding=0.5)
        whole = ps.sample_field(posterior(400, level=2.0), "w", random_seed=1).posterior["w_field"]
    assert whole.shape == (1, 400, 4, 3, 5)
    expected = dense.conditional(data - 2, grid_covariance(noise=False), KM["tau2"])
    assert_moments(whole.values[0, ..., :2, :3], *expected)


def test_bad_requests_name_the_argument():
    with pm.Model():
        Field("w", **KM, mean=pm.Normal("level"), observed=grid(), padding=0.5)
        for arguments, message in [
            ({"name": "level"}, r"name must be that of a field in the model, \['w'\]"),
            ({"idata": posterior(other=1.0)}, r"idata lacks \['level'\]"),
            ({"steps": 1, "times": at_steps([1])}, "steps or times"),
            ({"points": {"x": 100, "y": 10}}, "points: 1 lie outside"),
            ({"steps": 1, "mu_x": 1}, "both mu_x and mu_y"),
            ({"mu_x": 1, "mu_y": 1}, "after the data's last"),
            ({"kind": "field"}, "kind"),
        ]:
            with pytest.raises(ValueError, match=message):
                ps.predict(**{"idata": IDATA, "name": "w"} | arguments)
        with pytest.warns(ps.DomainWarning, match="wraps round"):  # on the model's own grid
            ps.predict(IDATA, "w", 30, mu_x=1, mu_y=1, draws=1)
    with pytest.raises(TypeError, match="Pass model="):
        ps.predict(IDATA, "w")


@pytest.mark.parametrize("options", [{}, {"n_modes": 5}])
def test_each_term_of_the_likelihood_is_the_dense_conditional(options):
    data = grid()
    with pm.Model():
        Field("w", **KM, **options, mean=pm.Normal("level"), observed=shuffled(data), padding=0.5)
        terms = ps.checks.log_likelihood(IDATA, name="w")
    cov = grid_covariance(**options)
    expected = [dense.logp(data[:t] - 2, cov[: 6 * t, : 6 * t]) for t in range(1, 5)]
    assert_allclose(terms[0, 0].cumsum(), expected, rtol=1e-9)


def test_new_data_sets_have_the_dense_moments_and_the_gaps():
    data = grid()
    with pm.Model():
        Field("w", **KM, mean=pm.Normal("level"), observed=data, padding=0.5)
        sets = ps.checks.posterior_predictive(IDATA, name="w", **DRAWS).values.reshape(400, -1)
    seen = data.notnull().values.ravel()
    assert np.isnan(sets[:, ~seen]).all()
    assert_moments(sets[:, seen], 2, grid_covariance()[np.ix_(seen, seen)])


@pytest.mark.parametrize("make", [grid, stations])
def test_checks_and_plots_agree_with_those_of_a_fit(make):
    data = make()
    options = {"padding": 0.5, "n_modes": 9}
    fit = ps.fit(data, fixed=KM, intercept=False, **options, draws=2, chains=1, progressbar=False)
    with pm.Model():
        Field("w", **KM, mean=0 * pm.Normal("level"), observed=data, **options)
        terms = ps.checks.log_likelihood(IDATA, name="w")
        axes = [ps.plots.plot_drift(IDATA, name="w"), ps.plots.plot_drift(fit)]
        errors = ps.checks.residuals(IDATA, name="w")
        found = ps.predict(IDATA, "w", **DRAWS)
        ps.plots.plot_covariance(IDATA, name="w", draws=3, bins=2)
        new = pm.sample_posterior_predictive(posterior(5, level=1.0), progressbar=False)
    assert_allclose(terms[0, 0], ps.checks.log_likelihood(fit)[0, 0])
    assert_allclose(axes[0].lines[-2].get_xydata(), axes[1].lines[-2].get_xydata())
    if make is stations:  # where nothing is imputed
        xr.testing.assert_allclose(errors, ps.checks.residuals(fit))
    ours, fits = (ps.checks.score(drawn, data) for drawn in (found, fit.predict(**DRAWS)))
    assert_allclose(ours[:2], fits[:2], rtol=0.05)  # each has a Monte Carlo error of 1%
    assert len(ps.plots.plot_predictive(new.posterior_predictive["w"], data)) == 6
    assert len(ps.plots.plot_residuals(errors)) == 3
    assert ps.plots.plot_field(found.isel(time=-1), "sd").collections
    place = {dim: 0 for dim in data.dims[1:]}
    assert len(ps.plots.plot_forecast(found.isel(place), data).lines) == 2
    plt.close("all")


def test_checks_say_what_they_need():
    with pm.Model():
        Field("xi", **KM, like=grid())
        idata = posterior(xi=grid(gaps=False).values)
        with pytest.raises(TypeError, match="pass the field's name="):
            ps.checks.residuals(idata)
        with pytest.raises(ValueError, match=r"is latent\. Use pm\.compute_log_likelihood"):
            ps.checks.log_likelihood(idata, name="xi")
