"""Which combinations of a model's options work, and the one error of each that does not."""

from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pytest
import xarray as xr

import pymc_spate as ps

pytestmark = [pytest.mark.once, pytest.mark.filterwarnings("ignore::UserWarning")]


class Case(NamedTuple):
    family: str
    solver: str
    order: int
    drift: str
    static: bool
    groups: bool
    method: str
    checkpoint: bool

    def __str__(self):
        return "-".join(f"{name}={value}" for name, value in self._asdict().items())


CASES = [
    case
    for case in map(
        Case._make,
        product(
            ["normal", "tobit", "poisson", "hurdle"],
            ["spectral", "low_rank", "vecchia"],
            [1, 2],
            ["constant", "varying"],
            [False, True],
            [False, True],
            ["mcmc", "laplace", "mle"],
            [False, True],
        ),
    )
    if not (case.method == "mle" and case.checkpoint)  # `fit_mle` has no such argument
]

# What does not go together, and the words that say so. Where several apply, any may be raised.
REFUSALS = {
    "order=2 .*grid": lambda c: c.order == 2 and c.solver != "spectral",
    "drift.* grid": lambda c: c.drift == "varying" and c.solver != "spectral",
    "static.* drift|drift.* static": lambda c: c.drift == "varying" and c.static,
    "static=True cannot go with n_modes": lambda c: c.solver == "low_rank" and c.static,
    "n_modes goes with family='normal' or 'tobit'": lambda c: (
        c.solver == "low_rank" and c.family in ("poisson", "hurdle")
    ),
    "a drift that varies goes with family='normal' or 'tobit'": lambda c: (
        c.drift == "varying" and c.family in ("poisson", "hurdle")
    ),
}


def reasons(case):
    return [words for words, applies in REFUSALS.items() if applies(case)]


def with_every_pair(cases):
    """Return a few cases that have, among them, every pair of options that any case has."""
    pairs = {case: set(combinations(enumerate(case), 2)) for case in cases}
    chosen, left = [], set().union(*pairs.values())
    while left:
        chosen.append(max(cases, key=lambda case: len(pairs[case] & left)))
        left -= pairs[chosen[-1]]
    return chosen


WORKING = [case for case in CASES if not reasons(case)]
PAIRWISE = with_every_pair(WORKING)
FIELD = {"rho0": 0.15, "sigma2": 1, "zeta": 0.4, "rho1": 0.03, "gamma": 1, "alpha": 0}


@cache
def simulated(family, is_grid):
    """Return data, and its linear predictor."""
    rng = np.random.default_rng(0)
    signal = ps.simulate(FIELD | {"mu_x": 0.05, "tau2": 0}, (6, 8, 8), 0)["xi"]
    signal = signal / signal.std()
    if not is_grid:
        y, x = np.divmod(rng.choice(64, 20, replace=False), 8)
        signal = signal.isel(y=("station", y), x=("station", x)).assign_coords(station=range(20))
    w = signal.values + 0.2 * rng.standard_normal(signal.shape)
    values = {
        "normal": w,
        "tobit": np.maximum(w + 0.8, 0),
        "poisson": rng.poisson(np.exp(2 + signal.values)),
        "hurdle": np.exp(w) * (rng.random(w.shape) < 0.75),
    }
    return signal.copy(data=values[family].astype(float)), signal


def arguments(case):
    data, _ = simulated(case.family, case.solver == "spectral")
    options = {"data": data, "family": case.family, "fixed": {"rho1": 0}, "random_seed": 0}
    options |= {"order": case.order, "drift": case.drift, "static": case.static}
    options |= {"spectral": {"padding": 0}, "low_rank": {"n_modes": 21}, "vecchia": {}}[case.solver]
    if case.family == "hurdle":
        options |= {"family": "hurdle_gamma", "hurdle": "separate"}
    if case.groups:
        options["formula"] = "~ (1 | time)"
    if case.method != "mle":
        options |= {"method": case.method, "chains": 1, "tune": 5, "progressbar": False}
    return options


def test_each_refusal_is_one_clear_error():
    for case in CASES:
        if reasons(case) and not (case.groups or case.checkpoint):
            with pytest.raises(ValueError, match="|".join(reasons(case))):
                (ps.fit_mle if case.method == "mle" else ps.fit)(**arguments(case))


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=() if case in PAIRWISE else pytest.mark.slow) for case in WORKING],
    ids=str,
)
def test_every_other_combination_works(case, tmp_path):
    options = arguments(case)
    asked_for = {"inertia": case.order == 2, "static_sd": case.static, "sd_time": case.groups}
    if case.method == "mle":
        estimates = ps.fit_mle(**options).estimates
        assert np.isfinite(estimates).all()
        assert {name: name in estimates for name in asked_for} == asked_for
        return

    if case.checkpoint:
        options["checkpoint"] = tmp_path / "run.nc"
    fit = ps.fit(draws=4, **options)
    assert {name: name in fit.idata.posterior for name in asked_for} == asked_for
    signal = simulated(case.family, case.solver == "spectral")[1]
    predicted = fit.predict(kind="latent", draws=8, random_seed=0).mean("draw")
    assert xr.corr(predicted, signal) > 0.8
    assert np.isfinite(fit.predict(steps=1, draws=2, random_seed=0)).all()
    if case.checkpoint:
        resumed, extended = ps.fit(draws=6, **options), fit.extend(2, progressbar=False)
        xr.testing.assert_allclose(resumed.idata.posterior, extended.idata.posterior)
