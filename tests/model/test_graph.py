"""`build_model` has the density that `fit` samples."""

import warnings

import dense
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from flows import carried
from samples import specified

import pymc_spate as ps
from pymc_spate._core.spectrum import ALPHA, GAMMA, RHO1
from pymc_spate._inference.start import find_start
from pymc_spate._model.density import density_of
from pymc_spate._model.model import Latent, build, first_domain
from pymc_spate._pymc.export import to_pymc
from pymc_spate._pymc.layout import INTERPRETED

pytestmark = pytest.mark.versions
RNG = np.random.default_rng(0)
GRID = ps.simulate(dense.PARAMS, (6, 5, 6), 1, dt=[1, 1, 2, 1, 0.5])["w"] + 0.3
HEIGHT = {"height": GRID.copy(data=2 + RNG.normal(size=GRID.shape))}
GAPS = GRID.where(RNG.random(GRID.shape) > 0.2)
POSITIONS = {name: ("station", RNG.random(30)) for name in "xy"}
STATIONS = xr.DataArray(GAPS.values.reshape(6, 30), POSITIONS, ("time", "station"))
WINDS = (0.3 * GRID["y"]).assign_attrs(units="side/step"), 0.05
TRIOS = {"trio": GRID.copy(data=RNG.integers(90, size=GRID.shape))}
GROUPS = {"formula": "~ height + (1 | time)", "covariates": HEIGHT}
RAIN = {"family": "tobit"}
CASES = {
    "grid": (GRID, {}),
    "spate's priors": (GRID, {"priors": "spate", "init": "spate", "intercept": False, "nu": 2}),
    "covariates": (GRID, {"covariates": HEIGHT, "n_modes": 13}),
    "own priors": (
        GRID,
        {
            "covariates": HEIGHT,
            "priors": {"rho1": pm.Uniform.dist(0.01, 0.3), "beta": pm.Laplace.dist(0, 1)},
            "fixed": {"mu_y": -0.1, "zeta": 0.4},
        },
    ),
    "gaps and padding": (GAPS, {"covariates": HEIGHT, "padding": 0.3}),
    "second order": (GAPS, {"order": 2, "static": True, "padding": 0.3}),
    "winds": (GAPS, {"covariates": HEIGHT, "drift": WINDS, "padding": 0.3}),
    "a drift that varies": (carried("rotation", (6, 12, 14))[0], {"drift": "varying", "order": 2}),
    "tobit": (GAPS.clip(min=0) ** 1.5, {"covariates": HEIGHT, **RAIN}),
    "tobit, spate's priors": (GRID.clip(min=0) ** 1.5, {"priors": "spate", **RAIN}),
    "an offset": (GAPS, {"offset": HEIGHT["height"] / 4, "padding": 0.3, "n_modes": 13}),
    "tobit with an offset": (STATIONS.clip(min=0), {"padding": "auto", "offset": "x", **RAIN}),
    "groups": (GAPS, {"formula": "~ bs(x, df=3) + (1 | time) + (1 | y)", "padding": 0.3}),
    "many groups": (GAPS, {"formula": "~ x + (1 | time) + (1 | trio)", "covariates": TRIOS}),
    "groups and a fixed intercept": (GAPS, GROUPS | {"fixed": {"intercept": 1}}),
    "groups and a prior": (GAPS, GROUPS | {"priors": {"intercept": pm.Normal.dist(1, 2)}}),
    "tobit and a fixed sd": (GAPS.clip(min=0), GROUPS | RAIN | {"fixed": {"sd_time": 0.3}}),
    "tobit with groups": (GAPS.clip(min=0), {"formula": "~ 0 + x + (1 | time)", **RAIN}),
    "a third family": (np.sinh(GAPS), {"covariates": HEIGHT, "family": "sinh"}),
    "stations": (STATIONS, {"n_modes": 9, "padding": 0.5, "covariates": ["x"]}),
    "vecchia": (STATIONS, {"padding": "auto", "covariates": ["x"], "nu": "free"}),
    "tobit under vecchia": (STATIONS.clip(min=0), {"padding": "auto", "neighbours": 6, **RAIN}),
    "tobit at stations": (STATIONS.dropna("station").clip(min=0), {"n_modes": 9, **RAIN}),
}


@pytest.fixture(autouse=True)
def no_compiler():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def free_parameters(model, graph, z):
    """Return the PyMC model's free parameters at the sampler's coordinates and effects."""
    natural, working = model.values(*np.split(z, [len(model.coordinates.free)]))
    angle = 2 * natural[ALPHA]
    known = {"anisotropy": np.log(natural[GAMMA]) * np.array([np.cos(angle), np.sin(angle)])}
    known["rho1_geometric"] = natural[RHO1] / np.sqrt(natural[GAMMA])
    for suffix, values in (("", natural), ("_working", working)):
        known |= {name + suffix: value for name, value in model.spec.named(values).items()}
    return {rv.name: np.asarray(known[rv.name]) for rv in graph.free_RVs if rv.name in known}


def log_volume(model, graph, z):
    def flat(z):
        return np.concatenate([x.ravel() for x in free_parameters(model, graph, z).values()])

    columns = [(flat(z + h) - flat(z - h)) / 2e-6 for h in 1e-6 * np.eye(len(z))]
    return np.linalg.slogdet(columns)[1]


@pytest.mark.usefixtures("third_family")
@pytest.mark.parametrize("case", CASES)
def test_density_is_the_samplers(case):
    data, options = CASES[case]
    rng = np.random.default_rng(1)
    start = find_start(specified(data, **{"padding": 0} | options), rng)
    model, graph = start.model, to_pymc([start])
    # The density of the variables on their own scale, and the values that it reports.
    graph.rvs_to_initial_values = dict.fromkeys(graph.rvs_to_initial_values)
    plain = pm.model.transform.conditioning.remove_value_transforms(graph)
    names, missing = list(model.spec.slots), model.solver.missing
    outputs = [plain.logp(), *plain.replace_rvs_by_values([plain[name] for name in names])]
    evaluate = plain.compile_fn(outputs, inputs=plain.value_vars, mode=INTERPRETED)
    differences, densities = [], []
    for _ in range(4):
        z = start.z + 0.1 * rng.standard_normal(len(start.z))
        effects = start.latent.effects + 0.3 * rng.standard_normal(len(start.latent.effects))
        (natural, working), held = model.values(z, effects), start.latent.cells
        point = free_parameters(model, graph, np.r_[z, effects])
        volume = log_volume(model, graph, np.r_[z, effects])
        p = model.spec.named(natural)
        if held is not None:
            held = np.where(model.imputed, held * rng.uniform(0.5, 1.5, held.shape), held)
        target = density_of(model, Latent(held, effects), start.theta)
        if held is not None:
            values = target.latent_at(working).cells
            if "lam" in p:
                # The sampler holds a cell in working units, or as the data's logarithm if positive.
                slopes = np.where(missing & (values > 0), values / p["lam"], 1.0)
                unit = np.exp(np.log(data.values[data > 0]).mean() / p["lam"]) / p["lam"]
                volume += np.log(unit * slopes[model.imputed]).sum()
                values = values * unit
            cells = {"w_unobserved": values[missing], "w_depth": -values[model.likelihood.censored]}
            point |= {name: value for name, value in cells.items() if value.size}
        logp, *reported = evaluate(point)
        for name, value in zip(names, reported, strict=True):
            error = value - p[name]
            assert np.abs(np.sin(error) if name == "alpha" else error).max() < 1e-9
        value, gradient = target(z)
        densities.append(value)
        differences.append(logp + volume - value)
    assert np.ptp(densities) > 0.1
    assert np.ptp(differences) < 1e-6
    slopes = [(target(z + h)[0] - target(z - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(z))]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-5)


def test_the_means_pull_back_is_its_transpose():
    rng = np.random.default_rng(0)
    spec = specified(GAPS, formula="~ x + (1 | time)", offset=GAPS.y**2, padding=0.4)
    model = build(spec, first_domain(spec))
    theta, d_theta = rng.normal(size=len(spec.labels)), np.zeros(len(spec.labels))
    model.mean.pull_back(d_mean := rng.normal(size=model.imputed.shape), d_theta)
    assert d_theta @ theta == pytest.approx(np.vdot(d_mean, model.mean(theta)))


def test_the_model_starts_near_the_mode_with_its_gaps_filled():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = ps.build_model(GAPS, padding=0)
    point = model.initial_point()
    assert np.corrcoef(point["w_unobserved"], GRID.values[GAPS.isnull()])[0, 1] > 0.4
    assert np.isfinite(model.compile_logp(mode=INTERPRETED)(point))
