"""`build_model` has the density that `fit` samples."""

import warnings

import dense
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr

import pymc_spate as ps
from pymc_spate._fitting.api import prepare
from pymc_spate._fitting.coordinates import tobit_unit
from pymc_spate._fitting.model import model_at
from pymc_spate._fitting.posterior import Conditional
from pymc_spate._fitting.priors import ALPHA, BETA, GAMMA, LAM, NAMES, RHO1
from pymc_spate._fitting.start import find_start
from pymc_spate._pymc.layout import INTERPRETED

RNG = np.random.default_rng(0)
GRID = ps.simulate(dense.PARAMS, (6, 5, 6), 1, dt=[1, 1, 2, 1, 0.5])["w"] + 0.3
HEIGHT = {"height": GRID.copy(data=2 + RNG.normal(size=GRID.shape))}
GAPS = GRID.where(RNG.random(GRID.shape) > 0.2)
POSITIONS = {name: ("station", RNG.random(30)) for name in "xy"}
STATIONS = xr.DataArray(GAPS.values.reshape(6, 30), POSITIONS, ("time", "station"))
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
    "tobit": (GAPS.clip(min=0) ** 1.5, {"covariates": HEIGHT, **RAIN}),
    "tobit, spate's priors": (GRID.clip(min=0) ** 1.5, {"priors": "spate", **RAIN}),
    "stations": (STATIONS, {"n_modes": 9, "padding": 0.5, "covariates": ["x"]}),
    "tobit at stations": (STATIONS.dropna("station").clip(min=0), {"n_modes": 9, **RAIN}),
}
DEFAULTS = {"covariates": None, "intercept": True, "family": "normal", "padding": 0}
DEFAULTS |= {"priors": "auto", "fixed": None, "nu": 1, "n_modes": None, "init": "stationary"}


@pytest.fixture(autouse=True)
def no_compiler():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def free_parameters(problem, model, z):
    """Return the model's free parameters at the engine's coordinates."""
    natural, working = problem.coordinates.values(z)
    angle = 2 * natural[ALPHA]
    known = {"anisotropy": np.log(natural[GAMMA]) * np.array([np.cos(angle), np.sin(angle)])}
    known["rho1_geometric"] = natural[RHO1] / np.sqrt(natural[GAMMA])
    for suffix, values in (("", natural), ("_working", working)):
        known |= {name + suffix: values[slot] for slot, name in enumerate(NAMES)}
        known[f"beta{suffix}"] = values[BETA:]
    return {rv.name: np.asarray(known[rv.name]) for rv in model.free_RVs if rv.name in known}


def log_volume(problem, model, z):
    def flat(z):
        return np.concatenate([x.ravel() for x in free_parameters(problem, model, z).values()])

    columns = [(flat(z + h) - flat(z - h)) / 2e-6 for h in 1e-6 * np.eye(len(z))]
    return np.linalg.slogdet(columns)[1]


@pytest.mark.parametrize("case", CASES)
def test_density_is_the_engines(case):
    data, options = CASES[case]
    rng = np.random.default_rng(1)
    start = find_start(prepare(data, **DEFAULTS | options), rng)
    problem, model = start.problem, model_at(start)
    # The density of the variables on their own scale, and the values that it reports.
    starts = model.rvs_to_initial_values
    model.rvs_to_initial_values = dict.fromkeys(starts)
    plain = pm.model.transform.conditioning.remove_value_transforms(model)
    names = [name for name in NAMES if name in plain.named_vars]
    outputs = [plain.logp(), *plain.replace_rvs_by_values([plain[name] for name in names])]
    evaluate = plain.compile_fn(outputs, inputs=plain.value_vars, mode=INTERPRETED)
    differences, densities = [], []
    for _ in range(4):
        z = start.z + 0.1 * rng.standard_normal(len(start.z))
        natural, held = problem.coordinates.values(z)[0], start.values
        point, volume = free_parameters(problem, model, z), log_volume(problem, model, z)
        if held is not None:
            held = np.where(problem.unseen, held * rng.uniform(0.5, 1.5, held.shape), held)
        target = Conditional(problem, held, start.theta[LAM])
        if held is not None:
            values = target.values_at(natural[LAM])
            if problem.dataset.is_tobit:
                # The engine holds a cell in working units, or as the data's logarithm if positive.
                wet = problem.missing & (values > 0)
                slopes = np.where(wet, values / natural[LAM], 1.0)
                unit = tobit_unit(natural[LAM], problem.dataset.log_typical)
                volume += np.log(unit * slopes[problem.unseen]).sum()
                values = values * unit
            cells = {"w_unobserved": values[problem.missing], "w_depth": -values[problem.censored]}
            point |= {name: value for name, value in cells.items() if value.size}
        logp, *reported = evaluate(point)
        for name, value in zip(names, reported, strict=True):
            error = value - natural[NAMES.index(name)]
            assert abs(np.sin(error) if name == "alpha" else error) < 1e-9
        densities.append(target(z)[0])
        differences.append(logp + volume - densities[-1])
    assert np.ptp(densities) > 0.1
    assert np.ptp(differences) < 1e-6


def test_the_model_starts_near_the_mode_with_its_gaps_filled():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = ps.build_model(GAPS, padding=0)
    point = model.initial_point()
    assert np.corrcoef(point["w_unobserved"], GRID.values[GAPS.isnull()])[0, 1] > 0.4
    assert np.isfinite(model.compile_logp(mode=INTERPRETED)(point))
