"""Labelled data and padding in the distributions: the density, the labels and bad input."""

import dense
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from dense import PARAMS, assert_moments
from graphs import interpreted  # noqa: F401
from labelled import (
    KM,
    PADDED,
    SPACING,
    STEPS,
    at_steps,
    grid,
    grid_covariance,
    shuffled,
    stations,
)
from numpy.testing import assert_allclose

import pymc_spate as ps

pytestmark = [pytest.mark.versions, pytest.mark.usefixtures("interpreted")]
Field = ps.SPDEAdvectionDiffusion


def integrated_logp(model, **point):
    """Return the model's log density with the imputed cells, which are Gaussian, integrated out."""
    start = model.initial_point() | point
    logp = model.compile_logp([rv for rv in model.basic_RVs if rv.name.startswith("w")])
    if "w_unobserved" not in start:
        return logp(start)
    gradient = model.compile_dlogp([model["w_unobserved"]])
    zero = np.zeros(start["w_unobserved"].shape)
    slopes = np.array([gradient(start | {"w_unobserved": z}) for z in (zero, *np.eye(len(zero)))])
    precision = slopes[0] - slopes[1:]
    top = logp(start | {"w_unobserved": np.linalg.solve(precision, slopes[0])})
    return top - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2


@pytest.mark.parametrize("arrange", [lambda data: data, shuffled, lambda data: data[[2, 0, 3, 1]]])
@pytest.mark.parametrize("form", ["fixed", "data", "labelled"])
def test_padded_density_is_the_dense_one_of_the_users_own_cells(arrange, form):
    data, covariate = grid(), grid(1, gaps=False)
    with pm.Model() as model:
        slope, values = pm.Normal("b"), arrange(covariate).values
        means = {"fixed": slope * values, "data": slope * pm.Data("c", values)}
        mean = 1 + means[form] if form in means else 1 + 0.7 * shuffled(covariate)
        Field("w", **KM, mean=mean, observed=arrange(data), padding=0.5)
    expected = dense.logp(data - 1 - 0.7 * covariate, grid_covariance())
    assert_allclose(integrated_logp(model, b=0.7), expected, rtol=1e-9)
    assert model.named_vars_to_dims["w"] == arrange(data).dims
    assert list(model.coords["y"]) == list(arrange(data).y.values)


def test_degrees_become_kilometres():
    data = grid(gaps=False).rename(x="lon", y="lat").assign_coords(lat=[60.1, 59.9], lon=[4, 5, 6])
    params = KM | {"rho0": 30, "rho1": 10, "mu_x": 20, "mu_y": 5}
    with pm.Model() as model:
        Field("w", **params, like=data, observed=data.values)
    spacing = 111.195 * np.array([0.2, 0.5])
    cov = dense.covariance(params, data.shape, tuple(spacing), dt=np.diff(STEPS))
    assert_allclose(model.compile_logp()({}), dense.logp(data[:, ::-1], cov), rtol=1e-5)


def test_a_plain_array_is_padded_by_position():
    data = grid()
    with pm.Model() as model:
        Field("w", **KM, spacing=SPACING, dt=np.diff(STEPS), observed=data.values, padding=0.5)
    assert_allclose(integrated_logp(model), dense.logp(data, grid_covariance()), rtol=1e-9)


@pytest.mark.parametrize("make", [grid, stations])
def test_the_density_and_the_padding_are_those_of_fit(make):
    data = make()
    options = {"padding": 0.5, "n_modes": 9}
    with pm.Model() as model:
        Field("w", **KM, observed=data.transpose(..., "time"), **options)
    bundled = ps.build_model(data, fixed=KM, intercept=False, **options)
    assert_allclose(integrated_logp(model), integrated_logp(bundled), rtol=1e-9)


@pytest.mark.parametrize("make", [grid, stations])
def test_a_latent_field_has_the_moments_of_an_observed_one(make):
    data, options = make().transpose(..., "time"), {"padding": 0.5, "n_modes": 9}
    mean = np.arange(4.0)
    draws = pm.draw(Field.dist(**KM, mean=mean, like=data, **options), 1500, random_seed=1)
    assert draws.shape[1:] == data.shape
    if make is grid:
        cov = grid_covariance(n_modes=9)
    else:
        with pm.Model():
            domain = Field("w", **KM, observed=data, **options).owner.op.embedding.domain
        points = data.x.values - domain.origin[1], data.y.values - domain.origin[0]
        shape, dt = (4, *domain.shape), np.diff(STEPS)
        cov = dense.covariance(KM, shape, domain.spacing, dt=dt, n_modes=9, points=points)
    assert_moments(np.moveaxis(draws - mean, -1, 1), 0, cov)


def test_natural_parameters_need_no_shape():
    theta = ps.natural_parameters(range=8, sd=1.5, memory=3, rho1=1)
    draws = pm.draw(Field.dist(**theta, like=grid(), padding=0.5), 2000, random_seed=1)[:, 0, 0, 0]
    assert abs(draws.var() / 1.5**2 - 1) < 4 * np.sqrt(2 / 2000)


def test_automatic_padding_grows_with_the_drift():
    like = xr.DataArray(np.zeros((4, 20, 20)), dims=("time", "y", "x"))
    like = like.assign_coords(y=range(20), x=range(20))
    with pm.Model() as model:
        for name, drift in (("still", 0), ("moving", pm.Normal("east", 4, 1))):
            Field(name, 0.5, 1, 1, mu_x=drift, like=like, padding="auto")
    still, moving = (model[f"{name}_padded"].type.shape for name in ("still", "moving"))
    assert model["moving"].type.shape == like.shape
    assert 20 < still[2] < 32 <= moving[2]
    assert moving[1] == still[1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("coords", "spacing", "dt"),
    [
        ({}, (1 / 3, 1 / 3), 1),
        ({"time": at_steps(range(4)), "y": range(2), "x": range(3)}, (1, 1), 1),
        ({"time": at_steps(range(4)), "y": range(1, 3), "x": range(1, 4)}, (1, 1), 1),
        ({"time": at_steps(STEPS), "y": [10.0, 12], "x": [0.0, 3, 6]}, SPACING, np.diff(STEPS)),
    ],
)
def test_labels_are_always_followed(coords, spacing, dt):
    data = xr.DataArray(grid(gaps=False).values, coords, ("time", "y", "x"))
    with pm.Model() as model:
        Field("w", **PARAMS, observed=data)
    expected = dense.logp(data, dense.covariance(PARAMS, data.shape, spacing, dt=dt))
    assert_allclose(model.compile_logp()({}), expected)


@pytest.mark.parametrize("options", [{"spacing": (1, 1)}, {"dt": 2}])
def test_labels_cannot_be_overruled_but_can_be_left_behind(options):
    data = grid(gaps=False)
    with pm.Model() as model:
        with pytest.raises(ValueError, match=r"follows from the .* pass \.values"):
            Field("w", **PARAMS, observed=data, **options)
        Field("w", **PARAMS, observed=data.values, **options)
    expected = dense.logp(data, dense.covariance(PARAMS, data.shape, **options))
    assert_allclose(model.compile_logp()({}), expected)


DATA = grid()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mean": np.zeros((4, *PADDED))}, r"mean has shape \(4, 3, 5\)"),
        ({"mean": DATA.fillna(0).assign_coords(x=[1, 4, 7])}, "mean lacks 3 of the labels .* 'x'"),
        ({"mean": DATA.fillna(0).rename(x="east")}, r"mean has dimensions \['east'\]"),
        ({"mean": DATA.shift(x=1)}, "mean is missing at .* places where the data is seen"),
        ({"mu_x": np.zeros(4)}, "mu_x has shape"),
        ({"like": DATA[:3]}, "observed has sizes"),
        ({"like": DATA.assign_coords(x=[1, 4, 7])}, "observed lacks 3 of the labels"),
        ({"like": DATA, "observed": DATA.values[:3]}, "observed has shape"),
        ({"observed": DATA.rename(x="column")}, "observed must have exactly one x axis"),
        ({"observed": None, "like": DATA.assign_coords(x=[0, 1, 7])}, "like must be evenly spaced"),
        ({"observed": DATA * np.nan}, "observed is all NaN"),
        ({"shape": (4, *PADDED)}, "Drop shape="),
        ({"spacing": (1, 1)}, "spacing is"),
        ({"dt": 10}, "dt follows from"),
        ({"padding": "some"}, "padding"),
        ({"padding": -1}, "padding"),
        ({"dims": ("time", "cell")}, "dims must name the data's 3"),
        ({"dims": ("time", "y", "other")}, "coordinate 'other' differs"),
    ],
)
def test_mismatches_raise_when_the_model_is_built(changes, message):
    with pm.Model(coords={"other": [6, 3, 0]}), pytest.raises(ValueError, match=message):
        Field("w", **KM | {"observed": DATA, "padding": 0.5} | changes)


def test_replicates_add_up_with_their_own_gaps_and_parameters():
    data = xr.concat([grid(0), grid(1, gaps=False)], "storm")
    with pm.Model() as model:
        Field("w", **KM | {"mu_x": pm.Normal("east", shape=2)}, observed=data, padding=0.5)
    covs = (grid_covariance(KM | {"mu_x": east}) for east in (2, -1))
    expected = sum(dense.logp(replicate, cov) for replicate, cov in zip(data, covs, strict=True))
    assert_allclose(integrated_logp(model, east=np.array([2.0, -1])), expected, rtol=1e-9)
