"""The latent field: its transform, its Gibbs step, and the helpers for custom models."""

import dense
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from dense import PARAMS, assert_moments, finite_difference
from graphs import REWRITTEN, interpreted, op_names  # noqa: F401
from labelled import as_result
from numpy.testing import assert_allclose

import pymc_spate as ps

pytestmark = [pytest.mark.versions, pytest.mark.usefixtures("interpreted")]
Field = ps.SPDEAdvectionDiffusion
SHAPE = (3, 3, 4)
LATENT = PARAMS | {"tau2": 0}
VALUES, COVARIATE = np.random.default_rng(0).normal(size=(2, *SHAPE))


def maps(model, name="field"):
    """Return a function of the sampled values for the field, log-Jacobian, logp and round trip."""
    rv = model[name]
    transform, z = model.rvs_to_transforms[rv], model.rvs_to_values[rv]
    field, *inputs = model.replace_rvs_by_values([rv, *rv.owner.inputs[2:]])
    inputs = [None, None, *inputs]
    outputs = [field, transform.log_jac_det(z, *inputs), model.logp([rv], sum=False)[0]]
    outputs.append(transform.forward(field, *inputs))
    return pm.compile(model.value_vars, outputs, on_unused_input="ignore")


@pytest.mark.parametrize(
    ("hint", "changes", "options"),
    [
        (None, {}, {}),
        (1e-4, {"mu_x": [0.2, -0.1]}, {"dt": [0.5, 2], "init": "spate"}),
        (np.inf, {}, {}),
        (0.3, {"tau2": 0.2}, {"n_modes": 5}),
        (0.3, {}, {"n_modes": 5}),
    ],
)
def test_jacobian_matches_a_dense_determinant(hint, changes, options):
    params = LATENT | changes
    with pm.Model() as model:
        b = pm.Normal("b", 1, shape=2)
        mean = b[0] + b[1] * COVARIATE
        Field("field", **params, **options, mean=mean, noise_hint=hint, shape=SHAPE)
    function, b = maps(model), np.array([0.3, -0.6])
    z = np.random.default_rng(1).normal(size=model.initial_point()["field_whitened__"].shape)
    field, log_det, logp, back = function(b, z)
    units = np.eye(z.size).reshape(-1, *z.shape)
    jacobian = np.array([(function(b, z + unit)[0] - field).ravel() for unit in units]).T
    assert_allclose(log_det, np.linalg.slogdet(jacobian.T @ jacobian)[1] / 2, rtol=1e-9)
    assert_allclose(back, z, atol=1e-9)

    cov, span = dense.covariance(params, SHAPE, **options), np.linalg.qr(jacobian)[0]
    residual = (field - b[0] - b[1] * COVARIATE).ravel()
    assert_allclose(logp - log_det, dense.logp(residual @ span, span.T @ cov @ span), rtol=1e-9)
    if params["tau2"] == 0:
        noise = 1 if hint is None else hint
        assert_allclose(
            jacobian @ jacobian.T,
            cov - cov @ np.linalg.solve(cov + min(noise, 1e30) * np.eye(len(cov)), cov),
            atol=1e-10,
        )


@pytest.mark.parametrize(("hint", "follows"), [(1e-8, 0), (np.inf, 1)])
def test_the_mean_is_centred_as_far_as_the_field_is(hint, follows):
    with pm.Model() as model:
        mean = pm.Normal("a", pm.HalfNormal("scale") + 280) + pm.Normal("b") * COVARIATE
        Field("field", **LATENT, mean=mean, noise_hint=hint, shape=SHAPE)
    function, z = maps(model), np.zeros((3, 12))
    assert_allclose(function(0.0, 281.0, 0.0, z)[0], 281)
    assert_allclose(function(0.0, 283.0, 1.0, z)[0], 281 + follows * (2 + COVARIATE), atol=1e-4)


def test_a_reduced_field_has_no_density_outside_its_span():
    assert pm.logp(Field.dist(**LATENT, n_modes=5, shape=SHAPE), VALUES).eval() == -np.inf


def test_gradient_with_two_fields_a_batch_and_a_random_walk_of_drift():
    with pm.Model() as model:
        x = pm.Normal("x", shape=6)
        walk = pm.GaussianRandomWalk("walk", sigma=0.1, init_dist=pm.Normal.dist(), steps=1)
        shared = {"rho0": 0.2 * pt.exp(x[0]), "zeta": pt.exp(x[1]), "rho1": 0.05 * pt.exp(x[2])}
        common = Field(
            "common",
            **shared,
            sigma2=1,
            mu_x=walk,
            mean=x[3],
            noise_hint=pt.exp(x[4]),
            shape=(3, 2, 3),
        )
        batch = Field(
            "batch", **shared, sigma2=pt.exp(x[4:]), tau2=0.1, mean=common, shape=(2, 3, 2, 3)
        )
        pm.Poisson("counts", pt.exp(batch), observed=np.arange(36).reshape(2, 3, 2, 3) % 4)
    function = model.logp_dlogp_function(ravel_inputs=True, mode=REWRITTEN)
    function.set_extra_values({})
    point = 0.3 * np.random.default_rng(2).normal(size=6 + 2 + 18 + 36)
    expected = finite_difference(lambda x: float(function(x)[0]), point)
    assert_allclose(function(point)[1], expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(("hint", "batch", "filters"), [(1, (), 1), (1, (2,), 1), (None, (), 3)])
def test_a_gradient_takes_one_transform_each_way(hint, batch, filters):
    with pm.Model() as model:
        mean = pm.Normal("a") + pm.Normal("b") * COVARIATE
        params = LATENT | {"zeta": pm.HalfNormal("zeta", shape=batch)}
        field = Field("field", **params, mean=mean, noise_hint=hint, shape=batch + SHAPE)
        pm.Poisson("counts", pt.exp(field), observed=np.ones(batch + SHAPE))
    function = model.logp_dlogp_function(ravel_inputs=True, mode=REWRITTEN)._pytensor_function
    names = op_names(function)
    for once in ("Synthesise", "Analyse", "Colour", "ColourReverse", "Matern"):
        assert names.count(once) == 1, once
    assert names.count("SpectralGradient") == filters
    assert "SpectralLogLik" not in names


def test_the_trace_holds_the_natural_field_unless_it_is_left_out():
    coords = {"time": [5, 6, 7], "y": range(3), "x": range(4)}
    options = {"tune": 2, "chains": 1, "progressbar": False, "compute_convergence_checks": False}
    with pm.Model(coords=coords):
        level = pm.Normal("level", 1000)
        field = Field("field", **LATENT, mean=level, dims=tuple(coords))
        pm.Deterministic("last", field[-1])
        step = pm.NUTS(early_max_treedepth=2, max_treedepth=2)
        full = pm.sample(3, step=step, random_seed=1, **options).posterior
        small = pm.sample(3, step=step, var_names=["level", "last"], random_seed=1, **options)
    assert full["field"].dims == ("chain", "draw", *coords)
    assert np.abs(full["field"] - 1000).max() < 30
    assert set(small.posterior.data_vars) == {"level", "last"}


def test_forecast_of_a_latent_field_continues_its_last_frame():
    fields = np.broadcast_to(VALUES + 2, (1, 1000, *SHAPE))
    draws = xr.Dataset({"field": (("chain", "draw", "time", "y", "x"), fields)})
    with pm.Model():
        Field("field", **LATENT, mean=2, shape=SHAPE)
        ahead = ps.forecast_field(as_result(draws), "field", 2, random_seed=1)
    whole = np.concatenate([VALUES, np.full((2, 3, 4), np.nan)])
    mean, cov = dense.conditional(whole, dense.covariance(LATENT, whole.shape), 0)
    assert_moments(ahead.values[0], 2 + mean[36:], cov[36:, 36:])


def gibbs_draws(model, step, count):
    point, z, draws = model.initial_point(), model.rvs_to_values[model["field"]], []
    (field,) = model.replace_rvs_by_values([model["field"]])
    natural = pm.compile([z], field)
    for _ in range(count):
        point = step.step(point)[0]
        draws.append(natural(point[z.name]))
    return np.array(draws)


@pytest.mark.parametrize("n_modes", [None, 5])
def test_gibbs_step_draws_the_dense_conditional_with_padding_and_new_data(n_modes):
    with pm.Model() as model:
        field = Field("field", **LATENT, mean=COVARIATE, n_modes=n_modes, shape=SHAPE)
        data = pm.Data("data", np.zeros((3, 2, 3)))
        pm.Normal("seen", 1 + 2 * field[:, :2, :3], 0.8, observed=data)
        step = ps.FFBSStep([field], rng=1)
        pm.set_data({"data": VALUES[:, :2, :3]})
    padded = np.full(SHAPE, np.nan)
    padded[:, :2, :3] = (VALUES[:, :2, :3] - 1) / 2
    cov = dense.covariance(LATENT, SHAPE, n_modes=n_modes)
    mean, cov = dense.conditional(padded - COVARIATE, cov, 0.16)
    assert_moments(gibbs_draws(model, step, 400), mean + COVARIATE.ravel(), cov)


def test_gibbs_step_takes_a_batch_and_no_transform():
    data = np.stack([VALUES, COVARIATE])
    with pm.Model() as model:
        field = Field("field", **LATENT, shape=data.shape, default_transform=None)
        pm.Normal("seen", field, np.reshape([1e-6, 1e-7], (2, 1, 1, 1)), observed=data)
        step = ps.FFBSStep([field], rng=1)
    assert_allclose(step.step(model.initial_point())[0]["field"], data, atol=1e-5)


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (lambda f: pm.Poisson("y", pt.exp(f), observed=np.ones(SHAPE)), "Gaussian layer"),
        (lambda f: pm.StudentT("y", 3, mu=f, observed=VALUES), "Gaussian layer"),
        (lambda f: pm.Normal("y", f.sum(axis=0), observed=VALUES[0]), "Gaussian layer"),
        (lambda f: pm.Normal("y", f, np.exp(COVARIATE), observed=VALUES), "same noise variance"),
        (lambda f: None, "Gaussian layer"),
    ],
)
def test_gibbs_step_refuses_other_layers(layer, message):
    with pm.Model():
        field = Field("field", **LATENT, shape=SHAPE)
        layer(field)
        with pytest.raises(ValueError, match=message):
            ps.FFBSStep([field])


def test_gibbs_step_refuses_a_layer_that_is_right_only_at_the_start():
    with pm.Model() as model:
        field = Field("field", **LATENT, shape=SHAPE)
        pm.Normal("y", field + pm.Normal("echo") * field[::-1], observed=VALUES)
        step = ps.FFBSStep([field], rng=1)
        with pytest.raises(ValueError, match="one unobserved field"):
            ps.FFBSStep([field, model["echo"]])
        with pytest.raises(ValueError, match="a field on a grid, and echo is not"):
            ps.FFBSStep([model["echo"]])
        with pytest.raises(ValueError, match="tau2=0"):
            ps.FFBSStep([Field("noisy", **PARAMS, shape=SHAPE)])
    start = {"field_whitened__": np.zeros((3, 12)), "echo": np.array(0.5)}
    with pytest.raises(ValueError, match="Gaussian layer"):
        step.step(start)


@pytest.mark.parametrize(
    "options", [{}, {"rho1": 0.4, "gamma": 2, "alpha": 1, "nu": 2, "n_modes": 7}]
)
def test_natural_parameters_give_the_stated_sd_and_memory(options):
    made = ps.natural_parameters(range=3, sd=1.7, memory=4, spacing=(1, 2), **options)
    field = Field.dist(**made, mu_x=LATENT["mu_x"], mu_y=LATENT["mu_y"], tau2=0.1, shape=SHAPE)
    params = LATENT | {"rho0": 3 / np.sqrt(8 * made["nu"]), "zeta": 1 / 4}
    params |= {name: made[name] for name in ("rho1", "gamma", "alpha")}
    cov = dense.covariance(params, SHAPE, (1, 2), nu=made["nu"], n_modes=made["n_modes"])
    cov *= 1.7**2 / np.diag(cov)[:12].mean()
    assert_allclose(cov[:12, 12:24].sum() / cov[:12, :12].sum(), np.exp(-1 / 4), rtol=1e-10)
    expected = dense.logp(COVARIATE, cov + 0.1 * np.eye(len(cov)))
    assert_allclose(pm.logp(field, COVARIATE).eval(), expected, rtol=1e-9)


def test_range_is_where_the_correlation_has_fallen_to_14_percent():
    made = ps.natural_parameters(range=10, sd=1, memory=2)
    params = LATENT | {"rho1": 0} | {name: made[name].eval() for name in ("rho0", "zeta")}
    points = (np.array([0.0, 10]), np.zeros(2))
    cov = dense.covariance(params, (1, 128, 128), (1, 1), points=points)
    assert_allclose(cov[0, 1] / cov[0, 0], 0.14, 0.05)


def test_domain_pads_and_crops_back_to_the_users_order():
    coords = {"time": range(3), "lat": [52.0, 51, 50], "lon": [4.0, 5, 6, 7]}
    data = xr.DataArray(VALUES, coords)
    domain = ps.Domain.from_grid(data, padding=0.5)
    padded = domain.pad(data)
    assert padded.shape == (3, *domain.shape) == (3, 5, 6)
    assert np.isnan(padded).sum() == padded.size - VALUES.size
    assert_allclose(domain.spacing[0], 111.2, rtol=1e-3)
    assert_allclose(domain.crop(padded), VALUES[:, ::-1])
    assert_allclose(domain.crop(pt.as_tensor(padded), like=data).eval(), VALUES)
    assert_allclose(domain.coords["y"], [50, 51, 52])
    assert_allclose(domain.at(np.nan_to_num(padded), [5], [52])[:, 0], VALUES[:, 0, 1])


def test_field_at_points_is_exact_between_cells_and_differentiable():
    x, y = np.random.default_rng(3).uniform(0, [[8], [5]], (2, 7))
    domain = ps.Domain.from_points(x + 1e6, y, cells=6)
    (ny, nx), (dy, dx), (y0, x0) = domain.shape, domain.spacing, domain.origin

    def wave(x, y):
        return np.sin(2 * np.pi * (2 * (x + 1e6 - x0) / (nx * dx) - (y - y0) / (ny * dy)) + 1)

    cells = wave(x0 - 1e6 + dx * np.arange(nx), y0 + dy * np.arange(ny)[:, None])
    field = pt.tensor(shape=(None, ny, nx))
    at = domain.at(field, x + 1e6, y)
    value, gradient = pytensor.function([field], [at, pt.grad(at[0, 2], field)])(cells[None])
    assert_allclose(value[0], wave(x, y), atol=1e-8)
    assert_allclose((gradient * cells).sum(), wave(x, y)[2], atol=1e-8)
    assert_allclose(domain.at(cells, x[:1] + 1e6, y[:1]), value[0, :1])
    for call, message in [
        (lambda: domain.at(field, x, y), "7 lie outside the domain"),
        (lambda: domain.at(field, [np.nan], [1]), "no position"),
        (lambda: domain.at(cells[1:], x + 1e6, y), "domain's shape"),
        (lambda: ps.Domain.from_points([1, 1], [2, 2]), "single position"),
        (lambda: ps.Domain.from_points(x, y, padding=-1), "padding"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
