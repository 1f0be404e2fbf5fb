"""Second-order dynamics in a user's own model, against a dense Gaussian."""

import subprocess
import sys

import dense
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from dense import assert_moments, finite_difference
from graphs import REWRITTEN, interpreted, op_names  # noqa: F401
from labelled import KM, QUICK, at_steps, grid, grid_covariance, posterior, shuffled, stations
from numpy.testing import assert_allclose
from samples import MOVING

import pymc_spate as ps

pytestmark = [pytest.mark.versions, pytest.mark.usefixtures("interpreted")]
Field = ps.SPDEAdvectionDiffusion
SECOND, IN_KM = dense.PARAMS | {"inertia": 1.5}, KM | {"inertia": 1.5}
LATENT, STATIC = SECOND | {"tau2": 0}, {"static_sd": 0.8, "static_range": 0.3}
SHAPE, DT = (4, 2, 3), np.array([1.0, 0.5, 2.0])
VALUES = np.random.default_rng(0).normal(size=(2, *SHAPE))


def covariance(params=SECOND, shape=SHAPE, **options):
    moving = dense.covariance(params, shape, **options)
    if "static_sd" not in params:
        return moving
    return moving + dense.static_covariance(params["static_sd"], params["static_range"], shape)


def density(model, mode=None):
    logp = model.logp()
    outputs = [logp, *pt.grad(logp, model.value_vars)]
    return pm.compile(model.value_vars, outputs, mode=mode)


@pytest.mark.parametrize("static", [{}, STATIC])
def test_the_density_of_replicates_and_its_gradient(static):
    point = {"inertia": 0.7, "sigma2": 0.6, "rho1": 0.1, "mu_x": 0.1, "tau2": 0.07, "dt": 0.9}
    point |= {"mean": 0.4} | static
    with pm.Model() as model:
        free = {name: pm.Flat(name) for name in point}
        free["inertia"] *= np.array([1, 3])
        free["dt"] *= DT
        free["mu_x"] *= DT
        Field("w", **SECOND | free, observed=VALUES)

    def exact(x):
        p = SECOND | dict(zip(point, x, strict=True)) | {"mu_x": x[3] * DT}
        each = (covariance(p | {"inertia": k * x[0]}, dt=p["dt"] * DT) for k in (1, 3))
        return sum(map(dense.logp, VALUES - p["mean"], each))

    function, x = density(model), [*point.values()]
    logp, *gradient = function(*x)
    assert logp == pytest.approx(exact(x), rel=1e-11)
    assert_allclose(gradient, finite_difference(exact, x), 1e-6)
    assert function(-0.1, *x[1:])[0] == -np.inf


@pytest.mark.parametrize(("times", "options"), [(1, {}), (4, {"n_modes": 3}), (4, {"dt": DT})])
def test_the_density_in_other_settings(times, options):
    values = VALUES[0, :times]
    logp = pm.logp(Field.dist(**SECOND, **options, order=2, shape=values.shape), values).eval()
    assert logp == pytest.approx(dense.logp(values, covariance(shape=values.shape, **options)))


def test_a_spectrum_of_ones_own():
    field = ps.SpectralField.dist(lambda kx, ky: (0.5, 0, 1), inertia=2, shape=SHAPE)
    lag = np.abs(np.subtract.outer(range(4), range(4)))
    cov = np.kron(2 * np.exp(-lag / 2) - np.exp(-lag), np.eye(6))
    assert pm.logp(field, VALUES[0]).eval() == pytest.approx(dense.logp(VALUES[0], cov))


@pytest.mark.filterwarnings("error:.*object mode.*", "ignore:The RandomType")
@pytest.mark.parametrize("mode", [pytest.param("NUMBA", marks=pytest.mark.once), "JAX"])
def test_backends_agree(mode):
    pytest.importorskip(mode.lower())
    with pm.Model() as model:
        Field("w", **SECOND | {"inertia": pm.Flat("inertia", shape=2)}, observed=VALUES)
    found, expected = (density(model, backend)([0.5, 2.0]) for backend in (mode, None))
    assert_allclose(np.hstack(found), np.hstack(expected), 1e-9)
    draws = pm.draw(Field.dist(**SECOND, shape=SHAPE), 600, random_seed=0, mode=mode)
    assert_moments(draws, 0, covariance())


def test_the_value_and_the_gradient_share_one_pass():
    with pm.Model() as model:
        Field("w", **SECOND | {"inertia": pm.Flat("inertia")}, observed=VALUES[0])
    names = op_names(density(model, REWRITTEN))
    assert (names.count("SpectralGradient"), names.count("SpectralLogLik")) == (1, 0)


@pytest.mark.slow
def test_the_first_order_compiles_no_kernel_of_the_second():
    code = (
        "import numpy as np, pymc as pm, pymc_spate as ps\n"
        "from pymc_spate._core.second_order import dynamics, kalman\n"
        "with pm.Model() as model:\n"
        "    ps.SPDEAdvectionDiffusion('w', 0.1, 1, pm.Flat('z'), observed=np.ones((2, 2, 2)))\n"
        "model.compile_fn([model.logp(), model.dlogp()], mode='NUMBA')({'z': 1.0})\n"
        "kernels = [*vars(dynamics).values(), kalman.loglik, kalman.loglik_gradient]\n"
        "assert not any(getattr(kernel, 'signatures', None) for kernel in kernels)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=600)


def test_prior_draws_of_replicates():
    field = Field.dist(**SECOND, **STATIC, dt=DT, shape=(3000, *SHAPE))
    assert_moments(pm.draw(field, random_seed=0), 0, covariance(SECOND | STATIC, dt=DT))


def test_simulations():
    rng = np.random.default_rng(0)
    draws = [ps.simulate(SECOND, SHAPE, rng, dt=DT)["w"].values for _ in range(500)]
    factor = np.linalg.cholesky(covariance(dt=DT))
    assert_moments(np.linalg.solve(factor, np.reshape(draws, (500, -1)).T).T, 0, np.eye(24))


@pytest.mark.parametrize(("hint", "tau2"), [(None, 0), (0.3, 0.05), (np.inf, 0)])
def test_a_latent_field_has_the_exact_density_after_its_transform(hint, tau2):
    with pm.Model() as model:
        params = SECOND | {"inertia": pm.HalfFlat("inertia", default_transform=None), "tau2": tau2}
        field = Field("field", **params, mean=0.2, dt=DT, noise_hint=hint, shape=SHAPE)
        pm.Normal("seen", field, 0.5, observed=VALUES[0])
    function, z = density(model), VALUES[1].reshape(4, 6)
    to_field = pm.compile(model.value_vars, model.replace_rvs_by_values([field])[0])

    def exact(inertia, z):
        origin, value = to_field(inertia, 0 * z), to_field(inertia, z)
        slopes = [(to_field(inertia, e.reshape(z.shape)) - origin).ravel() for e in np.eye(24)]
        cov = covariance(SECOND | {"inertia": inertia, "tau2": tau2}, dt=DT)
        above = dense.logp(VALUES[0] - value, 0.25 * np.eye(24))
        return dense.logp(value - 0.2, cov) + above + np.linalg.slogdet(slopes)[1]

    logp, d_inertia, d_z = function(0.8, z)
    assert logp == pytest.approx(exact(0.8, z), rel=1e-9)
    along = finite_difference(lambda x: exact(x[0], z + x[1] * z[::-1]), [0.8, 0.0], 1e-3)
    assert_allclose([d_inertia, (d_z * z[::-1]).sum()], along, 1e-6)
    if hint == np.inf:  # two frames have the covariance of the second order
        slopes = np.array([to_field(0.8, e.reshape(4, 6)).ravel() - 0.2 for e in np.eye(24)])
        cov = covariance(LATENT | {"inertia": 0.8}, dt=DT)
        assert_allclose((slopes.T @ slopes)[:12, :12], cov[:12, :12], atol=1e-12)


def test_the_gibbs_step_draws_the_dense_conditional():
    seen = VALUES[1] < 1
    with pm.Model() as model:
        field = Field("field", **LATENT, noise_hint=0.1, shape=SHAPE, default_transform=None)
        pm.Normal("seen", field[seen], 0.3, observed=VALUES[0][seen])
        step, point = ps.FFBSStep([field], rng=0), model.initial_point()
    draws = [step.step(point)[0]["field"] for _ in range(500)]
    gappy = np.where(seen, VALUES[0], np.nan)
    assert_moments(draws, *dense.conditional(gappy, covariance(LATENT), 0.09))


@pytest.mark.parametrize("latent", [False, True])
def test_fields_and_forecasts_follow_the_whole_history(latent):
    params, steps = LATENT if latent else SECOND | STATIC, np.append(DT, [0.5, 1.0])
    data = VALUES[0] if latent else np.where(VALUES[1] > 1, np.nan, VALUES[0])
    idata = posterior(500, **{"w": data} if latent else {"unused": 0.0})
    with pm.Model():
        given = {"shape": SHAPE} if latent else {"observed": data, "padding": 0}
        Field("w", **params, dt=DT, **given)
        ahead = ps.forecast_field(idata, "w", 2, dt=steps[3:], random_seed=0).values[0]
        past = ps.sample_field(idata, "w", random_seed=0).posterior["w_field"].values[0]
    cov = covariance(params, (6, 2, 3), dt=steps, noise=False)
    mean, cov = dense.conditional(np.append(data, [np.nan] * 12), cov, params["tau2"])
    assert_moments(ahead, mean[24:], cov[24:, 24:])
    if latent:
        assert_allclose(past, np.broadcast_to(data, past.shape), atol=1e-10)
    else:
        assert_moments(past, mean[:24], cov[:24, :24])


@pytest.mark.filterwarnings("ignore::pymc_spate.DomainWarning")
def test_predictions_and_checks_with_gaps_and_padding():
    data, idata, steps = grid(), posterior(400, inertia=1.5), np.array([-1, 0, 1, 2, 3, 4, 5])
    with pm.Model():
        Field("w", **KM, inertia=pm.HalfNormal("inertia"), observed=shuffled(data), padding=0.5)
        times = at_steps([-1, 3, 5])
        draws = ps.predict(idata, "w", times=times, kind="latent", draws=400, random_seed=0)
        terms = ps.checks.log_likelihood(idata, 1, name="w").values[0, 0]
        copies = ps.checks.posterior_predictive(idata, 400, 0, name="w")
    draws, copies = (x.transpose("draw", *data.dims).sortby("y").values for x in (draws, copies))
    whole = data.reindex(time=at_steps(steps)).values
    mean, cov = dense.conditional(whole, grid_covariance(IN_KM, steps, noise=False), KM["tau2"])
    wanted = np.isin(steps, [-1, 3, 5]).repeat(6)
    assert_moments(draws, mean[wanted], cov[np.ix_(wanted, wanted)])
    cov, seen = grid_covariance(IN_KM), data.notnull().values.ravel()
    sums = [dense.logp(data.values[:t], cov[: 6 * t, : 6 * t]) for t in range(1, 5)]
    assert_allclose(terms.cumsum(), sums, 1e-9)
    assert_moments(copies.reshape(400, -1)[:, seen], 0, cov[np.ix_(seen, seen)])


@pytest.mark.parametrize("n_modes", [None, 3])
@pytest.mark.parametrize("gaps", [False, True])
def test_the_terms_of_the_likelihood(gaps, n_modes):
    params = SECOND if n_modes else SECOND | STATIC
    data, idata = np.where(gaps & (VALUES[1] > 1), np.nan, VALUES[0]), posterior(unused=0.0)
    with pm.Model():
        Field("w", **params, dt=DT, n_modes=n_modes, observed=data, padding=0)
        terms = ps.checks.log_likelihood(idata, name="w")
        white = ps.checks.residuals(idata, 0, name="w")["residual"].values.ravel()
    cov = covariance(params, dt=DT, n_modes=n_modes)
    assert terms.sum() == pytest.approx(dense.logp(data, cov), rel=1e-10)
    if not gaps:
        assert white @ white == pytest.approx(data.ravel() @ np.linalg.solve(cov, data.ravel()))


@pytest.mark.filterwarnings("ignore::pymc_spate.DomainWarning")
def test_the_terms_of_a_padded_fit():
    options = {"intercept": False, "padding": 0.5, "draws": 1, "chains": 1, "progressbar": False}
    terms = ps.checks.log_likelihood(ps.fit(grid(), fixed=IN_KM, order=2, **options))
    assert terms.sum() == pytest.approx(dense.logp(grid(), grid_covariance(IN_KM)), rel=1e-10)


def test_the_assigned_steps_find_the_exact_posterior():
    data = grid()
    with pm.Model():
        Field("w", **KM, inertia=pt.exp(pm.Normal("x")), observed=0.5 * data, padding=0.5)
        idata = pm.sample(400, tune=60, random_seed=0, **QUICK)
    assert "tree_depth" not in idata.sample_stats
    x = np.linspace(-6, 5, 100)
    logp = [
        dense.logp(0.5 * data, grid_covariance(KM | {"inertia": inertia})) for inertia in np.exp(x)
    ]
    dense.assert_matches_quadrature(idata.posterior["x"].values, x, logp - x**2 / 2)


def test_default_parameters_have_the_prior_of_fit_and_start_near_the_truth():
    data = ps.simulate(MOVING | {"inertia": 2, "tau2": 0.01}, (20, 16, 16), random_seed=0)["w"]
    with pm.Model() as model:
        theta = ps.default_parameters(data, order=2)
        assert Field("w", **theta, observed=data, padding=0).owner.op.layout.order == 2
    assert abs(model.initial_point()["inertia_log__"] - np.log(2)) < 0.5
    assert pm.logp(theta["inertia"], 1.3).eval() == pytest.approx(
        pm.logp(pm.LogNormal.dist(np.log(0.5), 1), 1.3).eval()
    )
    with pm.Model():
        assert ps.default_parameters(data[:5], inertia=2)["inertia"] == 2
    with pm.Model() as model:
        assert (
            ps.default_parameters(data[:5], inertia=pm.Gamma.dist(2, 1))["inertia"]
            in model.free_RVs
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 2}, "order=2 needs inertia"),
        ({"order": 1, "inertia": 1}, "inertia is a parameter of order=2"),
        ({"order": 3}, "order must be 1 or 2"),
        ({"inertia": 1, "init": "spate"}, "Drop init='spate'"),
        ({"inertia": [1, 2]}, "inertia has shape"),
        ({"inertia": 1, "observed": stations()}, "inertia and order=2 need a grid"),
        ({"inertia": 1, "observed": stations(), "n_modes": 5}, "need a grid"),
        ({"inertia": 1, "observed": None, "like": stations()}, "need a grid"),
        ({"order": 2, "observed": stations()}, "order=2 needs a grid"),
    ],
)
def test_the_distribution_refuses_what_it_cannot_do(options, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        Field("w", **KM, **{"observed": VALUES[0]} | options)


def test_other_functions_refuse_what_they_cannot_do():
    data = stations()
    places = {"x": data.x, "y": data.y, "domain": ps.Domain.from_points(data.x, data.y)}
    with pm.Model():
        with pytest.raises(ValueError, match="need a grid"):
            ps.SPDEStations("w", **IN_KM, **places, n_modes=5, observed=data.values)
        with pytest.raises(ValueError, match="needs a grid"):
            ps.default_parameters(data, order=2)
        with pytest.raises(ValueError, match="parameter of order=2"):
            ps.default_parameters(grid(), order=1, inertia=1)
    with pytest.raises(ValueError, match="Drop init"):
        ps.simulate(SECOND, SHAPE, init="spate")
    with pytest.raises(ValueError, match="zero or positive"):
        ps.simulate(SECOND | {"inertia": -1}, SHAPE)
