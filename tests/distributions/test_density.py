"""The distributions as observed variables, against a dense Gaussian and R's numbers."""

import dense
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from dense import NINE, PAPER, PARAMS, assert_moments, finite_difference
from graphs import REWRITTEN, interpreted, op_names  # noqa: F401
from labelled import as_result
from numpy.testing import assert_allclose
from pymc.exceptions import ImputationWarning
from pymc.logprob.utils import ParameterValueError

import pymc_spate as ps

pytestmark = [pytest.mark.versions, pytest.mark.usefixtures("interpreted")]
Field = ps.SPDEAdvectionDiffusion
SHAPE = (3, 3, 4)
DIMS = ("time", "y", "x")
COORDS = {"time": [10, 11, 12], "y": [0, 1, 2], "x": list("abcd")}
VALUES = np.random.default_rng(0).normal(size=SHAPE)
THETA = np.array(list(PARAMS.values()))


def logp(values, **arguments):
    return pm.logp(Field.dist(**arguments, shape=np.shape(values)), values).eval()


def posterior(n, **values):
    """Return a result whose draws all have these values."""
    variables = {
        name: (
            ("chain", "draw", *(f"{name}_dim_{i}" for i in range(np.ndim(value)))),
            np.broadcast_to(value, (1, n, *np.shape(value))),
        )
        for name, value in values.items()
    }
    return as_result(xr.Dataset(variables, {"chain": [0], "draw": np.arange(n)}))


@pytest.mark.parametrize(
    ("shape", "options", "changes"),
    [
        ((4, 4, 4), {}, {}),
        ((1, 3, 5), {"nu": 2.5, "spacing": (0.3, 0.2), "init": "spate", "dt": 0.4}, {}),
        ((2, 1, 6), {"init": "innovation"}, {"tau2": 0}),
        ((5, 5, 4), {"dt": [0.5, 2, 0.5, 1], "n_modes": 5}, {}),
        ((4, 4, 6), {"init": "spate"}, {"mu_x": [0.1, -0.3, 0.2]}),
        ((4, 3, 4), {"dt": [1, 2, 0.3]}, {"mu_x": [0.1, -0.3, 0.2], "mu_y": [0.0, 0.4, 0.1]}),
    ],
)
def test_density_matches_dense(shape, options, changes):
    values, params = np.random.default_rng(1).normal(size=shape), PARAMS | changes
    expected = dense.logp(values, dense.covariance(params, shape, **options))
    assert_allclose(logp(values, **params, **options), expected, rtol=1e-9)


def test_density_matches_r():
    paper = dense.reference_data("paper_n50")
    assert_allclose(logp(paper, **PAPER, init="spate"), 7861.0006794, rtol=1e-10)
    for case in dense.reference_json("values")["model"]:
        w = np.reshape(case["w"], (case["T"], case["n"], case["n"]))
        mean = np.tensordot(case["beta"], np.reshape(case["x"], (2, *w.shape)), 1)
        arguments = dict(zip(NINE, case["par"], strict=True), nu=case["nu"], dt=case["dt"])
        assert_allclose(logp(w, **arguments, init="spate"), case["loglike"], rtol=1e-9)
        assert_allclose(logp(w, **arguments, mean=mean, init="spate"), case["loglike_with_x"], 1e-9)


X = np.random.default_rng(2).normal(size=(2, *SHAPE))
MEANS = {
    "level": lambda b: b[0],
    "in time": lambda b: b[:, None, None],
    "along x": lambda b: b[0] * X[0, 0, 0],
    "along y": lambda b: b[0] * X[0, 0, :, :1] - 1,
    "linear": lambda b: b[0] - (b[1] * X[0] - 2 * b[2] * X[1, 0]) + X[1],
    "product": lambda b: (b[0] + X[0]) * b[:, None, None],
    "matrix": lambda b: b[2] + np.moveaxis(X, 0, -1) @ b[:2],
    "curved": lambda b: (b[0] * X[0]) ** 2 + (b[1] + X[1]) ** 2,
}


@pytest.mark.parametrize("name", MEANS)
def test_any_mean_has_the_right_value_and_gradient(name):
    b, point, cov = pt.tensor(shape=(3,)), np.array([0.4, -1, 0.7]), dense.covariance(PARAMS, SHAPE)
    density = pm.logp(Field.dist(**PARAMS, mean=MEANS[name](b), shape=SHAPE), VALUES)
    value, gradient = pytensor.function([b], [density, pt.grad(density, b)])(point)

    def expected(b):
        return dense.logp(VALUES - MEANS[name](b), cov)

    assert_allclose(value, expected(point), rtol=1e-9)
    assert_allclose(gradient, finite_difference(expected, point), rtol=1e-6)


@pytest.fixture(scope="module")
def everything():
    """The density and gradient in the nine, nu, two steps, their extra drift and the data."""
    x = pt.tensor(shape=(14 + VALUES.size,))
    params = {name: x[i] for i, name in enumerate(NINE)} | {"mu_x": x[6] + x[12:14]}
    field = Field.dist(**params, nu=x[9], dt=x[10:12], shape=SHAPE)
    density = pm.logp(field, x[14:].reshape(SHAPE))
    return pm.compile([x], [density, pt.grad(density, x)], mode=REWRITTEN)


def point_of(**changes):
    start = PARAMS | {"nu": 1.3, "dt": 0.7, "later dt": 1.4, "a": 0.0, "b": 0.0} | changes
    return np.concatenate([list(start.values()), VALUES.ravel()])


@pytest.mark.parametrize("changes", [{"b": 0.2}, {"mu_x": 0, "mu_y": 0}, {"gamma": 1}])
def test_gradient_matches_finite_differences(everything, changes):
    point = point_of(**changes)
    expected = finite_difference(lambda x: float(everything(x)[0]), point)
    assert_allclose(everything(point)[1], expected, rtol=1e-6, atol=1e-7)


def test_gradient_is_finite_without_diffusion_or_noise(everything):
    value, gradient = everything(point_of(rho1=0, tau2=0, gamma=1, mu_x=0, mu_y=0))
    assert np.isfinite([value, *gradient]).all()


def test_invalid_parameter_gives_minus_infinity(everything):
    negative = [(name, -0.1) for name in ("rho0", "sigma2", "zeta", "rho1", "gamma", "nu", "dt")]
    zero = [(name, 0) for name in ("rho0", "sigma2", "zeta", "gamma", "nu", "dt")]
    for name, value in [*negative, *zero, ("tau2", -1e-9), ("mu_x", np.nan), ("sigma2", np.inf)]:
        assert everything(point_of(**{name: value}))[0] == -np.inf, (name, value)
    for shape, changes in [(SHAPE, {"sigma2": -1}), ((1, 3, 4), {"zeta": 0})]:
        with pm.Model() as model:
            Field("w", **PARAMS | changes, observed=np.ones(shape))
        assert model.compile_logp()({}) == -np.inf
    with pytest.raises(ParameterValueError, match="sigma2"):
        logp(VALUES, **PARAMS | {"sigma2": -1})


def test_fixed_data_and_covariates_are_transformed_outside_the_loop():
    with pm.Model(coords=COORDS) as model:
        mean = pm.Normal("a") + pm.Normal("b") * X[0] + pm.Normal("c") * X[1, 0]
        Field(
            "w", **PARAMS | {"zeta": pm.HalfNormal("zeta")}, mean=mean, observed=VALUES, dims=DIMS
        )
    function = model.logp_dlogp_function(ravel_inputs=True, mode=REWRITTEN)._pytensor_function
    names = op_names(function)
    assert names.count("SpectralGradient") == 1
    assert not {"Analyse", "Synthesise", "SpectralLogLik"} & set(names)


def test_a_batch_is_independent_fields():
    values, zeta = np.random.default_rng(3).normal(size=(2, 4, *SHAPE)), pt.tensor(shape=(4,))
    drift, point = np.array([[[0.1, 0.3]], [[-0.2, 0.0]]]), np.array([0.2, 0.4, 0.6, 0.9])
    params = PARAMS | {"zeta": zeta, "mu_x": drift, "mu_y": zeta / 3}
    field = Field.dist(**params, mean=zeta[:, None, None, None], shape=values.shape)
    density = pm.logp(field, values)
    value, gradient = pytensor.function([zeta], [density, pt.grad(density.sum(), zeta)])(point)

    def expected(i, j, zeta):
        of_replicate = PARAMS | {"zeta": zeta, "mu_x": drift[i, 0], "mu_y": zeta / 3}
        return dense.logp(values[i, j] - zeta, dense.covariance(of_replicate, SHAPE))

    assert_allclose(value, [[expected(i, j, point[j]) for j in range(4)] for i in (0, 1)], 1e-9)
    first = finite_difference(lambda z: expected(0, 0, z[0]) + expected(1, 0, z[0]), point[:1])
    assert_allclose(gradient[0], first[0], rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"init": "spate", "dt": [2, 0.5]}, {"init": "innovation", "n_modes": 5}]
)
def test_draws_have_the_dense_moments(options):
    params = PARAMS | {"mu_y": [0.2, -0.1]}
    field = Field.dist(**params, **options, mean=X[0], shape=(2000, *SHAPE))
    cov = dense.covariance(params, SHAPE, **options)
    assert_moments(pm.draw(field, random_seed=1), X[0].ravel(), cov)


def test_draws_are_seeded_fresh_and_resizable():
    field = Field.dist(**PARAMS | {"sigma2": [1e-12, 1.0], "tau2": 0}, shape=(2, *SHAPE))
    first, again = (pm.draw(field, 2, random_seed=1) for _ in range(2))
    assert (first == again).all()
    assert (first[0] != first[1]).all()
    assert np.abs(first[:, 0]).max() < 1e-4 < first[:, 1].std()
    larger = pm.distributions.shape_utils.change_dist_size(field, (5,), expand=True)
    assert pm.draw(larger, random_seed=1).shape == (5, 2, *SHAPE)


def test_predictive_sampling_with_dims():
    with pm.Model(coords=COORDS):
        Field("w", **PARAMS, mean=pm.Normal("level", 0, 0.8), observed=VALUES, dims=DIMS)
        prior = pm.sample_prior_predictive(600, random_seed=1).prior_predictive["w"]
        later = pm.sample_posterior_predictive(
            posterior(600, level=5.0), var_names=["w"], random_seed=1, progressbar=False
        ).posterior_predictive["w"]
        likelihood = pm.compute_log_likelihood(posterior(2, level=5.0), progressbar=False)
    cov = dense.covariance(PARAMS, SHAPE)
    assert prior.dims == later.dims == ("chain", "draw", *DIMS)
    assert_moments(prior.values[0], 0, cov + 0.64)
    assert_moments(later.values[0], 5, cov)
    assert_allclose(likelihood.log_likelihood["w"], dense.logp(VALUES - 5, cov), rtol=1e-9)


def test_float32_and_labelled_data():
    data = xr.DataArray(VALUES.astype("float32"), dims=DIMS)
    with pm.Model() as model:
        Field("w", **PARAMS | {"tau2": np.float32(0.25)}, observed=data)
    expected = dense.logp(data.values, dense.covariance(PARAMS | {"tau2": 0.25}, SHAPE))
    assert_allclose(model.compile_logp()({}), expected, rtol=1e-9)


GAPPY = np.where(np.random.default_rng(4).random(SHAPE) < 0.2, np.nan, VALUES)
GAPPY[1] = np.nan


def gappy_model():
    with pm.Model(coords=COORDS) as model, pytest.warns(ImputationWarning):
        Field("w", **PARAMS, mean=pm.Flat("level"), observed=GAPPY, dims=DIMS)
    return model


def test_nan_cells_are_free_variables_with_the_joint_density():
    model, missing, cov = gappy_model(), np.isnan(GAPPY), dense.covariance(PARAMS, SHAPE)
    point = {"level": 0.5, "w_unobserved": VALUES[missing]}
    assert model.initial_point()["w_unobserved"].shape == (missing.sum(),)
    assert_allclose(model.compile_logp()(point), dense.logp(VALUES - 0.5, cov), rtol=1e-9)
    gradient = model.compile_dlogp([model["w_unobserved"]])(point)
    assert_allclose(gradient, -np.linalg.solve(cov, VALUES.ravel() - 0.5)[missing.ravel()], 1e-8)


def field_given(values, shape=SHAPE, params=PARAMS, **options):
    cov = dense.covariance(params, shape, noise=False, **options)
    return dense.conditional(values, cov, params["tau2"])


def test_sample_field_has_the_dense_conditional():
    with pm.Model(coords=COORDS):
        Field("w", **PARAMS, mean=pm.Flat("b") * X[0], observed=VALUES, dims=DIMS)
        field = ps.sample_field(posterior(1000, b=2.0), "w", random_seed=1).posterior["w_field"]
    assert field.dims == ("chain", "draw", *DIMS)
    assert field["x"].values.tolist() == COORDS["x"]
    assert_moments(field.values[0], *field_given(VALUES - 2 * X[0]))


@pytest.mark.parametrize("stored", [True, False])
def test_sample_field_with_gaps_whether_or_not_they_were_stored(stored):
    imputed = {"w_unobserved": VALUES[np.isnan(GAPPY)]} if stored else {}
    idata = ps.sample_field(
        posterior(500, level=1.0, **imputed), "w", model=gappy_model(), random_seed=1
    )
    expected = field_given((VALUES if stored else GAPPY) - 1)
    assert_moments(idata.posterior["w_field"].values[0], *expected)


def test_sample_field_uses_the_data_of_other_observed_variables_and_takes_a_batch():
    with pm.Model():
        other = pm.Normal("other", pm.Flat("a"), 1, observed=X)
        Field("w", **PARAMS | {"tau2": 1e-12}, mean=other, observed=np.stack([VALUES, -VALUES]))
        field = ps.sample_field(posterior(2, a=0.0), "w", random_seed=1).posterior["w_field"]
    assert_allclose(field[0, 1], [VALUES - X[0], -VALUES - X[1]], atol=1e-4)


@pytest.mark.parametrize("varying", [False, True])
def test_forecast_has_the_dense_conditional(varying):
    dt, mu_x = ([1, 2, 0.5, 1.5], [0.1, -0.2, 0.3, 0.15]) if varying else (0.6, 0.13)
    past = {"dt": dt[:2], "mu_x": mu_x[:2], "mean": X[0]} if varying else {"dt": dt, "mean": 3.0}
    future = {"dt": dt[2:], "mu_x": mu_x[2:], "mu_y": -0.08, "mean": 3.0} if varying else {}
    with pm.Model(coords=COORDS):
        arguments = PARAMS | past | {"zeta": pm.HalfFlat("zeta")}
        Field("w", **arguments, observed=VALUES + past["mean"], dims=DIMS)
        ahead = ps.forecast_field(posterior(1000, zeta=0.3), "w", 2, **future, random_seed=1)
    assert ahead.dims == ("chain", "draw", "step", "y", "x")
    whole = np.concatenate([VALUES, np.full((2, 3, 4), np.nan)])
    mean, cov = field_given(whole, whole.shape, PARAMS | {"mu_x": mu_x}, dt=dt)
    assert_moments(ahead.values[0], 3 + mean[36:], cov[36:, 36:])


def test_afterward_says_what_it_lacks():
    idata = posterior(1, b=0.1)
    with pm.Model():
        arguments = PARAMS | {"mu_x": pm.Flat("b") * np.array([1, 2])}
        Field("w", **arguments, dt=[1, 2], mean=X[0], observed=VALUES)
        Field("latent", **PARAMS, shape=SHAPE)
        whole = {"dt": 1, "mu_x": 0, "mu_y": 0, "mean": 0}
        for changes, message in [
            ({"dt": None}, "future dt"),
            ({"mean": None}, "future mean"),
            ({"mu_x": None, "mu_y": None}, "future mu_x and mu_y"),
            ({"mu_y": None}, "both mu_x and mu_y"),
            ({"dt": [1, 2, 3]}, "dt must broadcast"),
            ({"dt": -1}, "dt must be positive"),
            ({"mu_x": np.nan}, "mu_x must be finite"),
        ]:
            with pytest.raises(ValueError, match=message):
                ps.forecast_field(idata, "w", 2, **whole | changes)
        with pytest.raises(ValueError, match="steps"):
            ps.forecast_field(idata, "w", 0)
        with pytest.raises(ValueError, match=r"lacks \['latent'\]"):
            ps.forecast_field(idata, "latent", 1)
        with pytest.raises(ValueError, match="name must be that of a field"):
            ps.sample_field(idata, "b")


def test_own_spectrum_reproduces_the_spde_with_gradients():
    x, rho0 = pt.tensor(shape=(3,)), 0.2

    def spectrum(kx, ky):
        lone = np.isclose(np.sin(kx / 4), 0) & np.isclose(np.sin(ky / 4), 0)
        weight = (kx**2 + ky**2 + rho0**-2) ** -2 / (1 + lone)
        variance = x[0] * 12 * weight / (weight * (2 - lone)).sum()
        return x[1] + 0.01 * (kx**2 + ky**2), x[2] * np.array([[1], [-2]]) * kx, variance

    def expected(x):
        varied = {"sigma2": x[0], "zeta": x[1], "mu_x": [x[2], -2 * x[2]], "mu_y": 0}
        params = PARAMS | varied | {"rho1": 0.1, "gamma": 1}
        return dense.logp(VALUES, dense.covariance(params, SHAPE))

    density = pm.logp(ps.SpectralField.dist(spectrum, tau2=0.05, shape=SHAPE), VALUES)
    point, function = [0.7, 0.3, 0.1], pm.compile([x], [density, pt.grad(density, x)])
    assert_allclose(function(point)[0], expected(point), rtol=1e-9)
    assert_allclose(function(point)[1], finite_difference(expected, point), rtol=1e-6)
    assert function([-0.7, 0.3, 0.1])[0] == function([0.7, -0.3, 0.1])[0] == -np.inf


EAST, NORTH = np.array([[0.0, 3, 3, 1.2, 2.5, 0.4], [0.0, 2, 2, 0.3, 1.1, 1.9]])
DOMAIN = ps.Domain.from_points(EAST, NORTH, cells=4, padding=0.25)
STATIONS = {"x": EAST, "y": NORTH, "domain": DOMAIN, "n_modes": 9}
AT_STATIONS = PARAMS | {"rho0": 1.0, "rho1": 0.4, "mu_x": 0.6}
SERIES = np.where(np.eye(4, 6), np.nan, np.random.default_rng(5).normal(size=(4, 6)))
SERIES[2] = np.nan


def station_covariance(params=AT_STATIONS, n_times=4, **options):
    points = (EAST - DOMAIN.origin[1], NORTH - DOMAIN.origin[0])
    shape = (n_times, *DOMAIN.shape)
    return dense.covariance(params, shape, DOMAIN.spacing, n_modes=9, points=points, **options)


def test_stations_drop_gaps_exactly_with_gradients():
    with pm.Model(coords={"time": range(4), "station": range(6)}) as model:
        x = pm.Flat("x", shape=10)
        params = {name: x[i] for i, name in enumerate(NINE)} | {"dt": [1, 2, 1]}
        ps.SPDEStations(
            "w", **STATIONS, **params, mean=x[9] * EAST, observed=SERIES, dims=("time", "station")
        )

    def expected(x):
        cov = station_covariance(dict(zip(NINE, x, strict=False)), dt=[1, 2, 1])
        return dense.logp(SERIES - x[9] * EAST, cov)

    point, density = np.array([*AT_STATIONS.values(), 0.3]), model.compile_logp()
    assert model.free_RVs == [x]
    assert_allclose(density({"x": point}), expected(point), rtol=1e-9)
    assert_allclose(model.compile_dlogp()({"x": point}), finite_difference(expected, point), 1e-6)
    assert density({"x": point * (np.arange(10) != 8)}) == -np.inf


def test_stations_draw_smooth_and_forecast():
    prior = ps.SPDEStations.dist(**STATIONS, **AT_STATIONS, shape=(2000, 4, 6))
    assert_moments(pm.draw(prior, random_seed=1), 0, station_covariance())
    with pm.Model():
        ps.SPDEStations("w", **STATIONS, **AT_STATIONS, mean=pm.Flat("a"), observed=SERIES + 2)
        idata = ps.sample_field(posterior(600, a=2.0), "w", random_seed=1)
        ahead = ps.forecast_field(idata, "w", 1, random_seed=2)
    whole = np.vstack([SERIES, np.full(6, np.nan)])
    mean, cov = dense.conditional(whole, station_covariance(n_times=5, noise=False), 0.05)
    field = DOMAIN.at(idata.posterior["w_field"][0], EAST, NORTH)
    assert_moments(field, mean[:24], cov[:24, :24])
    assert_moments(DOMAIN.at(ahead[0], EAST, NORTH), 2 + mean[24:], cov[24:, 24:])


LABELLED = xr.DataArray(VALUES, dims=DIMS, coords={"y": [0, 1, 2], "x": [0, 1, 2, 3]})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shape": None}, "no stated size"),
        ({"shape": None, "size": 2}, "batch dimensions only"),
        ({"shape": (3, 4)}, r"must end in \(time, y, x\)"),
        ({"shape": None, "observed": VALUES[0]}, r"must end in \(time, y, x\)"),
        ({"observed": VALUES[:2]}, "observed has shape"),
        ({"observed": VALUES * np.inf}, "infinities"),
        ({"observed": LABELLED, "dt": 2}, "dt follows from the times"),
        ({"mean": LABELLED[:, ::-1]}, "mean must be ordered"),
        ({"mu_x": np.ones(3)}, "mu_x .* 2 for 3 times"),
        ({"dt": np.ones(4)}, "dt .* 2 for 3 times"),
        ({"mu_y": np.ones(2), "shape": (2, *SHAPE)}, "one value per field or one per step"),
        ({"zeta": np.ones(2)}, "zeta has shape"),
        ({"mean": np.ones(3)}, "mean has shape"),
        ({"mean": GAPPY}, "mean must be finite"),
        ({"spacing": (-1, 1)}, "spacing"),
        ({"init": "zero"}, "init"),
        ({"n_modes": 0}, "n_modes"),
        ({"noise_hint": 0}, "noise_hint"),
    ],
)
def test_bad_input_raises_when_the_model_is_built(changes, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        Field("w", **PARAMS | {"shape": SHAPE} | changes)


def test_other_bad_input():
    with pm.Model(coords=COORDS):
        with pytest.raises(ValueError, match=r"mu_x .* 2 for 3 times"):
            Field("w", **PARAMS | {"mu_x": pm.Normal("walk", dims="time")}, dims=DIMS)
        with pytest.raises(TypeError, match="spectrum must be"):
            ps.SpectralField("w", lambda kx, ky: kx, shape=SHAPE)
        with pytest.raises(ValueError, match="spectrum gave a decay"):
            ps.SpectralField("w", lambda kx, ky: (kx[1:], 0, 1), shape=SHAPE)
        series = xr.DataArray(SERIES.T, dims=("station", "time"))
        series = series.assign_coords(x=("station", EAST), y=("station", NORTH))
        for changes, message in [
            ({"x": 1000 * EAST}, "outside the domain"),
            ({"observed": SERIES.T}, "6 stations"),
            ({"observed": series}, "must be ordered"),
            ({"spacing": (7, 7)}, "domain.spacing"),
        ]:
            with pytest.raises(ValueError, match=message):
                ps.SPDEStations("w", **STATIONS | AT_STATIONS | {"observed": SERIES} | changes)
    with pytest.raises(ValueError, match="contains NaN"):
        logp(GAPPY, **PARAMS)
    with pytest.raises(ValueError, match="must end in the field's shape"):
        pm.logp(Field.dist(**PARAMS, shape=SHAPE), VALUES[:2])
