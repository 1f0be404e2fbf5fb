"""Every backend gives the same numbers, and every sampler the same posterior."""

import subprocess
import sys
import warnings

import arviz as az
import dense
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from dense import PARAMS, assert_moments
from graphs import REWRITTEN, interpreted  # noqa: F401
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_spate as ps
from pymc_spate._core.spectrum import matern
from pymc_spate._ops.spectral import Matern

pytestmark = [pytest.mark.versions, pytest.mark.usefixtures("interpreted")]
Field = ps.SPDEAdvectionDiffusion
SHAPE, DIMS, NOISE = (3, 3, 4), ("time", "y", "x"), 0.3
COORDS = {dim: range(n) for dim, n in zip(DIMS, SHAPE, strict=True)}
KNOWN = {name: value for name, value in PARAMS.items() if name not in ("sigma2", "tau2")}
COV = dense.covariance(PARAMS | {"sigma2": 1, "tau2": 0}, SHAPE)
DATA = np.random.default_rng(0).multivariate_normal(np.ones(36), COV + NOISE * np.eye(36))
DATA = DATA.reshape(SHAPE)
HINTS = (0.05, 20.0)
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}


def gaussian_model(*forms):
    """The same model in the integrated form, the latent form or both, side by side."""
    with pm.Model(coords=COORDS) as model:
        for form in forms:
            free = {
                "sigma2": pt.exp(pm.Normal(f"{form}_scale")),
                "mean": pm.Normal(f"{form}_level"),
            }
            if form == "integrated":
                data = pm.Data("data", DATA, dims=DIMS)
                Field("w", **KNOWN, **free, tau2=NOISE, observed=data, dims=DIMS)
            else:
                hint = pm.Data("hint", HINTS[0])
                field = Field("field", **KNOWN, **free, noise_hint=hint, dims=DIMS)
                pm.Normal("seen", field, NOISE**0.5, observed=DATA, dims=DIMS)
    return model


@pytest.fixture(scope="module")
def exact():
    """The first two posterior moments of the scale, the level and the field, by quadrature."""
    scales, data, weights, moments = np.linspace(-5, 5, 201), DATA.ravel(), [], []
    for scale in scales:
        cov = np.ones((37, 37))
        cov[1:, 1:] += np.exp(scale) * COV
        weights.append(dense.logp(data, cov[1:, 1:] + NOISE * np.eye(36)) - scale**2 / 2)
        mean, cov = dense.conditional([np.nan, *data], cov, NOISE)
        moments.append([[scale, *mean], [scale**2, *(mean**2 + np.diag(cov))]])
    return np.tensordot(special.softmax(weights), moments, 1)


def assert_posterior(posterior, form, exact):
    """Compare means and variances to within 4.5 Monte Carlo errors, which must be small."""
    columns = [posterior[f"{form}_{name}"].values for name in ("scale", "level")]
    if form == "latent":
        columns += list(np.moveaxis(posterior["field"].values.reshape(*columns[0].shape, -1), 2, 0))
    for draws, mean, square in zip(columns, *exact, strict=False):
        assert az.ess(draws) > 40
        for values, expected in ((draws, mean), ((draws - mean) ** 2, square - mean**2)):
            error = values.std() / np.sqrt(az.ess(values, method="mean"))
            assert abs(values.mean() - expected) < 4.5 * error


@pytest.mark.long
def test_nutpie_finds_the_exact_posterior_in_both_forms_for_any_hint(exact):
    nutpie = pytest.importorskip("nutpie")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*object mode.*")
        compiled = nutpie.compile_pymc_model(gaussian_model("integrated", "latent"))
    for hint in HINTS:
        posterior = nutpie.sample(
            compiled.with_data(hint=np.array(hint)), chains=2, cores=1, seed=1, progress_bar=False
        ).posterior
        assert posterior["field"].dims == ("chain", "draw", *DIMS)
        assert_posterior(posterior, "integrated", exact)
        assert_posterior(posterior, "latent", exact)


@pytest.mark.slow
def test_numpyro_finds_the_exact_posterior_in_both_forms(exact):
    pytest.importorskip("numpyro")
    with gaussian_model("integrated", "latent"):
        posterior = pm.sample(250, tune=150, chains=1, nuts_sampler="numpyro", **QUIET).posterior
    assert_posterior(posterior, "integrated", exact)
    assert_posterior(posterior, "latent", exact)


def test_gibbs_step_finds_the_exact_posterior_for_any_hint(exact):
    with gaussian_model("latent") as model:
        others = [model["latent_scale"], model["latent_level"]]
        steps = [ps.FFBSStep([model["field"]]), pm.NUTS(others, compile_kwargs={"mode": REWRITTEN})]
        for hint in (0.01, 1.0):
            pm.set_data({"hint": hint})
            posterior = pm.sample(700, tune=100, chains=1, step=steps, **QUIET).posterior
            assert_posterior(posterior, "latent", exact)


@pytest.mark.long
def test_pymc_nuts_and_the_gibbs_step_run_under_spawn():
    with gaussian_model("integrated", "latent") as model:
        extra = Field("extra", **KNOWN, sigma2=1, dims=DIMS)
        pm.Poisson("counts", pt.exp(extra), observed=np.full(SHAPE, 3))
        rest = [rv for rv in model.free_RVs if rv.name != "field"]
        steps = [
            ps.FFBSStep([model["field"]]),
            pm.NUTS(rest, early_max_treedepth=3, max_treedepth=3),
        ]
        options = {"tune": 20, "chains": 2, "cores": 2, "mp_ctx": "spawn"}
        posterior = pm.sample(10, step=steps, **options, **QUIET).posterior
    for name in ("field", "extra", "integrated_scale"):
        assert (posterior[name].std("draw") > 0).all()
        assert (posterior[name][0] != posterior[name][1]).all()


@pytest.fixture(scope="module")
def every_op():
    """A model with each Op, the graphs of its density and gradient, a point and their values."""
    x, y = np.random.default_rng(1).uniform(size=(2, 4))
    domain = ps.Domain.from_points(x, y, cells=3)
    with pm.Model(coords=COORDS | {"member": "ab"}) as model:
        p = pm.Normal("p", shape=4)
        params = KNOWN | {"sigma2": pt.exp(p[0]), "mu_x": p[1:3]}
        field = Field("field", **params, mean=p[3], dims=DIMS)
        both = np.stack([DATA, -DATA])
        params |= {"mu_x": p[1], "tau2": NOISE}
        Field("w", **params, mean=field, observed=both, dims=("member", *DIMS))
        gappy = np.where(np.eye(3, 4), np.nan, DATA[0])
        ps.SPDEStations("s", x=x, y=y, domain=domain, n_modes=5, **params, observed=gappy)
    logp, rng = model.logp(), np.random.default_rng(2)
    outputs = [logp, *pt.grad(logp, model.value_vars)]
    point = [0.3 * rng.normal(size=shape) for shape in (4, (3, 12))]
    return model, outputs, point, pm.compile(model.value_vars, outputs)(*point)


@pytest.mark.filterwarnings("error:.*object mode.*")
@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_backends_agree_on_value_and_gradient(every_op, mode):
    pytest.importorskip(mode.lower())
    model, outputs, point, expected = every_op
    found = pm.compile(model.value_vars, outputs, mode=mode)(*point)
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, rtol=1e-9)


def test_jax_differentiates_the_density_itself(every_op):
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_logp

    model, _, point, expected = every_op
    value, gradients = jax.jit(jax.value_and_grad(get_jaxified_logp(model)))(point)
    for one, other in zip([value, *gradients], expected, strict=True):
        assert_allclose(one, other, rtol=1e-9)


@pytest.mark.filterwarnings("error:.*object mode.*")
@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_draws_compile_natively_with_dims(mode):
    pytest.importorskip(mode.lower())
    with pm.Model(coords=COORDS):
        field = Field("field", **KNOWN, sigma2=1, tau2=NOISE, dims=DIMS)
    assert_moments(pm.draw(field, 500, random_seed=1, mode=mode), 0, COV + NOISE * np.eye(36))


def test_find_map_and_advi_follow_new_data():
    def best(data):
        scales, levels = np.meshgrid(np.linspace(-2, 2, 201), np.linspace(-2, 2, 201))
        variances, vectors = np.linalg.eigh(COV)
        residuals = (data.ravel() - levels[..., None]) @ vectors
        sd = np.sqrt(np.exp(scales)[..., None] * variances + NOISE)
        logp = stats.norm.logpdf(residuals, scale=sd).sum(axis=-1) - (scales**2 + levels**2) / 2
        return scales.flat[logp.argmax()], levels.flat[logp.argmax()]

    with gaussian_model("integrated"):
        for data in (DATA, -1.5 * DATA):
            pm.set_data({"data": data})
            found = pm.find_MAP(progressbar=False)
            assert_allclose(
                [found["integrated_scale"], found["integrated_level"]], best(data), 0, 0.02
            )
        fitted = pm.fit(
            500, obj_optimizer=pm.adam(learning_rate=0.03), progressbar=False, random_seed=1
        )
    assert (np.abs(fitted.mean.eval() - best(data)) < fitted.std.eval()).all()


def test_find_map_and_advi_on_a_latent_field():
    with pm.Model(coords=COORDS):
        field = Field("field", **KNOWN, sigma2=1, noise_hint=NOISE, dims=DIMS)
        pm.Normal("seen", field, NOISE**0.5, observed=DATA)
        found = pm.find_MAP(progressbar=False)
        fitted = pm.fit(
            500, obj_optimizer=pm.adam(learning_rate=0.05), progressbar=False, random_seed=1
        )
        draws = fitted.sample(200, random_seed=1).posterior["field"].values.reshape(200, -1)
    mean, cov = dense.conditional(DATA, COV, NOISE)
    assert_allclose(found["field"].ravel(), mean, atol=1e-4)
    assert np.abs((draws.mean(axis=0) - mean) / np.sqrt(np.diag(cov))).max() < 0.7
    assert_allclose(draws.std(axis=0), np.sqrt(np.diag(cov)), rtol=0.35)


def test_data_of_another_size_is_refused():
    with gaussian_model("integrated") as model:
        logp, point = model.compile_logp(), model.initial_point()
        pm.set_data({"data": DATA[:2]}, coords={"time": range(2)})
    with pytest.raises(ValueError, match=r"use ps\.predict"):
        logp(point)


def test_single_precision_is_refused():
    with pytensor.config.change_flags(floatX="float32"), pm.Model():  # noqa: SIM117
        with pytest.raises(ValueError, match="floatX = 'float64'"):
            Field("w", **PARAMS, observed=DATA)


def test_the_package_works_without_jax():
    code = (
        "import sys; sys.modules['jax'] = None\n"
        "import numpy as np, pymc as pm, pymc_spate as ps\n"
        "field = ps.SPDEAdvectionDiffusion.dist(0.1, 1, 1, shape=(2, 2, 2))\n"
        "assert np.isfinite(pm.logp(field, np.ones((2, 2, 2))).eval(mode='FAST_COMPILE'))"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)


def test_no_backend_makes_numba_compile_a_kernel_again():
    waves = np.ones((3, 4))
    waves.flags.writeable = False
    theta = pt.dvector()
    for mode in ("FAST_COMPILE", "NUMBA"):
        pytensor.function([theta], Matern(4)(theta, 1.0, waves), mode=mode)(np.ones(12)[::2])
    assert all(signature[0].mutable and signature[2].mutable for signature in matern.signatures)
