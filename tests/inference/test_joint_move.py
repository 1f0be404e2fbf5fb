"""The move that takes the missing cells along with the parameters."""

import dense
import numpy as np
import pymc as pm
import pytest
import samples
import xarray as xr
from dense import PARAMS
from grids import gaussian, grid
from numpy.testing import assert_allclose
from samples import MOVING

import pymc_spate as ps
from pymc_spate._core.gaps import transport
from pymc_spate._core.gaps.products import GridProducts
from pymc_spate._inference import joint_move

pytestmark = [pytest.mark.once, pytest.mark.filterwarnings("ignore::UserWarning")]


def start_of(data, **options):
    return samples.start_of(data, padding=0, static=False, **options)


def half_seen(shape, params=PARAMS):
    data = ps.simulate(params, shape, random_seed=0)["w"]
    data[:, :, shape[2] // 3 :] = np.nan
    return data


@pytest.mark.parametrize("shape", [(3, 4, 7), (6, 3, 6)])
def test_the_transport_is_reversible_and_has_the_jacobian_that_it_states(shape):
    rng, model = np.random.default_rng(0), gaussian(grid(shape))
    basis, missing = model.likelihood.spde.basis, rng.random(shape) < 0.9
    cell_map = transport.Transport.of(basis, missing, transport.log_transfer(model)[None])
    products, step = GridProducts(model, shape), np.array([0.7])

    def moved(values, step):
        return values + products.outward(cell_map.change(products, products.inward(values), step))

    units = np.eye(missing.size).reshape(-1, *shape)
    there, back = (np.array([moved(unit, s).ravel() for unit in units]).T for s in (step, -step))
    assert abs(cell_map.traces @ step) > 5
    assert np.linalg.slogdet(there)[1] == pytest.approx(cell_map.traces @ step, abs=1e-3)
    assert_allclose(back @ there, np.eye(missing.size), atol=1e-4)
    assert_allclose(there[~missing.ravel()], np.eye(missing.size)[~missing.ravel()], atol=0)
    assert cell_map.change(products, products.inward(units[0] + 1), 1e4 * step) is None


def test_the_gradient_along_the_transport_matches_finite_differences():
    data = half_seen((7, 6, 12))
    rough = data.copy(data=np.random.default_rng(1).normal(size=data.shape))
    start = start_of(data + 3 * rough, covariates={"rough": rough})
    factor = np.diag([0.1] * 9 + [0, 0])
    move = joint_move.JointMove(start.model, start.z, factor)
    gradient = joint_move._Path(move, start.z, start.latent)(start.z)[1]
    expected = dense.finite_difference(
        lambda z: joint_move._Path(move, start.z, start.latent)(z)[0], start.z, 1e-3
    )
    assert np.abs(gradient - start.density()(start.z)[1]).max() > 2
    assert_allclose(gradient, expected, rtol=1e-3, atol=0.02)


@pytest.mark.parametrize(
    ("name", "prior", "values"),
    [
        ("sigma2", pm.LogNormal.dist(-0.4, 0.5), np.linspace(0.15, 2.2, 80)),
        ("mu_x", pm.Normal.dist(0.13, 0.04), np.linspace(-0.03, 0.3, 40)),
    ],
)
def test_joint_moves_alone_give_the_dense_posterior(name, prior, values):
    data, fixed = half_seen((4, 4, 12)), {n: x for n, x in PARAMS.items() if n != name}
    start = start_of(data, intercept=False, fixed=fixed, priors={name: prior})
    model, z, latent, rng = start.model, start.z, start.latent, np.random.default_rng(1)
    move, draws = joint_move.JointMove(model, z, start.metric()), []
    for _ in range(3500):
        latent = start.updates(model, model.coordinates.values(z)[1], latent, True, rng)
        z, latent = move(z, latent, rng)
        draws.append(model.coordinates.values(z)[0, model.spec.slots[name]])
    logp = [dense.logp(data, dense.covariance(PARAMS | {name: x}, data.shape)) for x in values]
    dense.assert_matches_quadrature(np.array([draws]), values, logp + pm.logp(prior, values).eval())


def test_a_fit_moves_a_wide_mask_jointly_but_not_scattered_gaps_and_resumes(monkeypatch, tmp_path):
    monkeypatch.setattr(joint_move, "_MANY", 0)
    rain = (half_seen((12, 30, 48), MOVING | {"rho0": 0.015, "rho1": 0.004}) + 2).clip(0) ** 2
    options = {"family": "tobit", "padding": 0, "tune": 10, "chains": 2, "random_seed": 1}
    options |= {"progressbar": False, "static": False}
    ps.fit(rain, draws=3, checkpoint=tmp_path / "fit.nc", cores=1, **options)
    resumed = ps.fit(rain, draws=8, checkpoint=tmp_path / "fit.nc", cores=1, **options)
    whole = ps.fit(rain, draws=8, cores=2, **options)
    xr.testing.assert_equal(resumed.idata.posterior, whole.idata.posterior)
    sampler = resumed._runs[0].sampler
    sharp = {sampler.model.spec.labels[i] for i in np.flatnonzero(sampler.joint_move.sharp)}
    assert {"mu_x", "mu_y"} <= sharp
    assert sharp.isdisjoint({"lam", "intercept"})
    scattered = ps.simulate(MOVING, (12, 20, 20), random_seed=0)["w"]
    start = start_of(scattered.where(np.random.default_rng(0).random(scattered.shape) < 0.7))
    assert joint_move.plan_joint_move(start, start.metric()) is None
