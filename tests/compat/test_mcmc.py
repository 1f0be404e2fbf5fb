"""`spate_mcmc` and `spate_predict`: against R's long runs, and against the dense Gaussian."""

import sys
import warnings

import arviz as az
import dense
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_spate as ps
from pymc_spate import compat

PAR = np.array(list(dense.PARAMS.values()))
QUIET = {"trace": False, "plotTrace": False, "seed": 1}
SHORT = {"Nmc": 30, "BurnIn": 10, **QUIET}
RNG = np.random.default_rng(0)
W = compat.spate_sim(PAR, 4, 5, seed=1)["w"]
X = RNG.normal(size=(1, 7, 16))
GAPS = np.where(RNG.random(W.shape) < 0.2, np.nan, W + 0.5 * X[0, :5])
WALK = {"sampler": "random_walk"}

pytestmark = pytest.mark.filterwarnings("ignore:The chain has as few")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def no_compiler():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def table(name):
    return np.genfromtxt(dense.REFERENCE / f"{name}.csv", delimiter=",")


def ess(row):
    return float(az.ess(row[None] / row.std()))


def assert_matches_r(run, name):
    reference, ours = dense.reference_json(name), run.summary()["Median"]
    assert list(ours.index) == list(reference["median"])
    errors = {k: (ours[k] - m) / reference["sd"][k] for k, m in reference["median"].items()}
    if name == "stations":
        sd = np.log(reference["q975"]["gamma"] / reference["q025"]["gamma"]) / 3.92
        errors["gamma"] = np.log(ours["gamma"] / reference["median"]["gamma"]) / sd
    print(name, "largest error in sds:", max(map(abs, errors.values())))
    assert max(map(abs, errors.values())) < 0.35, errors


def assert_posterior(row, mean, sd):
    """Check the mean and spread of one parameter, to four Monte Carlo standard errors."""
    count = min(ess(row), ess(np.abs(row - mean)))
    assert count > 40
    assert abs(row.mean() - mean) < 4 * sd / count**0.5
    assert abs(row.std() / sd - 1) < 4 / count**0.5


STATIONS = {"Sind": table("stations_Sind"), "n": 20, "DimRed": True, "NFour": 29}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("paper", {"Nmc": 1000}),
        ("gaps", {"Nmc": 500}),
        ("half", {"Nmc": 1200}),
        ("tobit", {"Nmc": 700, "DataModel": "SkewTobit"}),
        ("stations", {"Nmc": 800, "IncidenceMat": True, **STATIONS}),
    ],
)
@pytest.mark.once
def test_posterior_is_rs(name, options):
    run = compat.spate_mcmc(table(name), BurnIn=0, **options, **QUIET)
    assert_matches_r(run, name)
    if name == "stations":  # gamma has a long tail here, in which a chain must not stick
        assert min(map(ess, run["Post"])) > 40


@pytest.mark.slow
def test_random_walk_gives_the_papers_posterior():
    RWCov = np.diag([5, 5, 50, 5, 5, 1, 0.2, 0.2, 0.2]) / 1000
    run = compat.spate_mcmc(table("paper"), RWCov=RWCov, Nmc=15000, BurnIn=2000, **WALK, **QUIET)
    assert_matches_r(run, "paper")
    path = run["Post"][:, 500:].copy()
    path[[0, 1, 2, 3, 4, 8]] = np.log(path[[0, 1, 2, 3, 4, 8]])
    np.testing.assert_allclose(run["RWCov"], 0.5 * np.cov(path), atol=1e-12)


def test_random_walk_warns_on_a_false_peak_of_the_drift(no_compiler):
    SV = [*list(dense.PAPER.values())[:6], -0.45, -0.2, 0.01]
    options = {"indEst": [7], "RWCov": [[1e-6]], "adaptive": False, "Nmc": 1000, "BurnIn": 0}
    with pytest.warns(ps.ConvergenceWarning, match="lesser peak"):
        run = compat.spate_mcmc(table("paper")[:5], SV=SV, **options, **WALK, **QUIET)
    assert run["RWCov"][6, 6] == pytest.approx(1e-6)


def padded(values):
    whole = np.full((len(values), 8, 8), np.nan)
    whole[:, :4, :4] = values.reshape(-1, 4, 4)
    return whole


@pytest.mark.parametrize(
    "options",
    [{}, {"RWCov": [[0.01]], "adaptive": False, **WALK}, {"FixEffMetrop": False, **WALK}],
    ids=["hmc", "walk", "gibbs"],
)
def test_coefficient_with_gaps_and_padding_is_the_dense_one(options, no_compiler):
    y = GAPS.copy()
    y[2] = np.nan
    held = {"x": X, "SV": PAR, "indEst": [], "Padding": True}
    run = compat.spate_mcmc(y, Nmc=800, BurnIn=100, **held, **options, **QUIET)
    seen = ~np.isnan(padded(y))
    cov = dense.covariance(dense.PARAMS, (5, 8, 8), init="spate")[seen.ravel()][:, seen.ravel()]
    x = padded(X[0, :5])[seen]
    weights = np.linalg.solve(cov, x)
    assert_posterior(
        run["Post"][9, 100:], weights @ padded(y)[seen] / (weights @ x), (weights @ x) ** -0.5
    )
    assert (run["Post"][:9].T == PAR).all()


def cut_normal(zeta, log=False):
    logp = -0.5 * ((zeta - 1) / 0.3) ** 2 if 0.6 < zeta < 2 else -np.inf
    return logp if log else np.exp(logp)


@pytest.mark.parametrize(
    "options",
    [
        {"P_zeta": cut_normal},
        {"P_zeta": lambda zeta: cut_normal(zeta)},
        {"P_zeta": cut_normal, "RWCov": [[0.2]], **WALK},
        {"P_zeta": cut_normal, "RWCov": [[0.2]], "logInd": [], **WALK},
    ],
    ids=["hmc", "plain density", "walk on logs", "walk"],
)
def test_own_prior_gives_the_posterior_by_quadrature(options, no_compiler):
    SV = np.where(np.arange(9) == 2, 1.0 if "sampler" in options else 0.25, PAR)
    run = compat.spate_mcmc(W, SV=SV, indEst=3, Nmc=900, BurnIn=50, **options, **QUIET)
    grid = np.linspace(0.6, 2, 141)[1::2]
    logp = [
        compat.loglike([*PAR[:2], z, *PAR[3:]], W, n=4, T=5) + cut_normal(z, True) for z in grid
    ]
    weights = np.exp(logp - np.max(logp))
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    assert_posterior(run["Post"][2, 50:], mean, sd)


@pytest.mark.parametrize("places", [{}, {"IncidenceMat": True, "DimRed": True, "NFour": 5}])
def test_the_samplers_agree_on_censored_data(places, no_compiler):
    rain, held = np.maximum(GAPS, 0) ** 1.5, {"SV": [*PAR[:8], 0.3], "indEst": [], **places}
    arguments = {"DataModel": "SkewTobit", "x": X, "Nmc": 900, "BurnIn": 100, **held, **QUIET}
    walk = {"sdlambda": 0.4, "FixEffMetrop": False, "adaptive": False, **WALK}
    runs = [compat.spate_mcmc(rain, **arguments, **more)["Post"][9:, 100:] for more in ({}, walk)]
    for fast, slow in zip(*runs, strict=True):
        error = fast.std() * (1 / ess(fast) + 1 / ess(slow)) ** 0.5
        assert abs(fast.mean() - slow.mean()) < 4 * error < 0.6 * fast.std()


@pytest.mark.versions
def test_the_step_serves_pm_sample(no_compiler):
    with pm.Model():
        a, b = pm.Gamma("a", 5, 1), pm.Uniform("b", 0, pm.Gamma("top", 50, 25))
        step = compat.AdaptiveRandomWalk(
            [a, b], logInd=[1], RWCov=np.eye(2), NCovEst=100, BurnInCovEst=50, MultCov=2
        )
        options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
        steps = [step, pm.Metropolis([pm.modelcontext(None)["top"]])]
        idata = pm.sample(700, tune=200, chains=2, cores=1, step=steps, **options)
    draws = idata["posterior"]
    assert_posterior(draws["a"].values.ravel(), 5, 5**0.5)
    assert_posterior((draws["b"] / draws["top"]).values.ravel(), 0.5, 12**-0.5)
    last = np.column_stack([np.log(draws["a"][1]), draws["b"][1]])
    np.testing.assert_allclose(np.diag(step.RWCov), 2 * last.var(axis=0), rtol=0.3)


def known(*extra, **entries):
    """Return a run whose parameters are known."""
    return compat.spateMCMC(Post=np.array([[*PAR, *extra]]).T, BurnIn=0, **entries)


@pytest.mark.parametrize("padding", [False, True])
def test_predictions_are_the_dense_conditional(padding):
    tPred, run = np.array([7, 3, 6]), known(0.5, Padding=padding)
    draws = compat.spate_predict(GAPS, tPred, spateMCMC=run, x=X, Nsim=500, seed=1)
    residuals = np.vstack([GAPS, np.full((2, 16), np.nan)]) - 0.5 * X[0]
    residuals = padded(residuals) if padding else residuals.reshape(7, 4, 4)
    field = dense.covariance(dense.PARAMS, residuals.shape, init="spate", noise=False)
    mean, cov = dense.conditional(residuals, field, PAR[8])
    at = np.arange(len(mean)).reshape(residuals.shape)[tPred - 1, :4, :4].ravel()
    expected = mean[at] + 0.5 * X[0, tPred - 1].ravel()
    dense.assert_moments(np.moveaxis(draws, 2, 0), expected, cov[at][:, at])


@pytest.mark.parametrize("incidence", [False, True])
def test_predictions_from_stations_in_a_reduced_basis(incidence):
    Sind = np.array([2, 7, 9, 16, 12])
    places = {"Sind": Sind, "n": 4, "DimRed": True, "NFour": 9, "IncidenceMat": incidence}
    draws = compat.spate_predict(
        W[:, Sind - 1], [5, 6], spateMCMC=known(), Nsim=600, seed=1, **places
    )
    values = np.full((6, 16), np.nan)
    values[:5, Sind - 1] = W[:, Sind - 1]
    field = dense.covariance(dense.PARAMS, (6, 4, 4), n_modes=9, init="spate", noise=False)
    mean, cov = dense.conditional(values, field, PAR[8])
    dense.assert_moments(np.moveaxis(draws, 2, 0), mean[64:], cov[64:, 64:])


def test_a_zero_is_censored_in_a_prediction():
    y = np.full((50, 16), np.nan)
    y[0, 5], y[-1, 5] = 0, 1  # so far apart as to be independent
    run = known(2, DataModel="SkewTobit")
    draws = compat.spate_predict(y, 1, 6, spateMCMC=run, Nsim=300, seed=1).ravel()
    variance = dense.covariance(dense.PARAMS, (1, 4, 4), init="spate", noise=False)[0, 0]
    # The chance that the field is positive, given that the field plus noise is not.
    chance = 0.5 - np.arcsin((variance / (variance + PAR[8])) ** 0.5) / np.pi
    assert stats.binomtest(int((draws > 0).sum()), 300, chance).pvalue > 1e-3
    assert draws.min() == 0


def test_every_way_to_name_a_place():
    base = {"spateMCMC": known(), "Nsim": 3, "seed": 1}
    whole = compat.spate_predict(W, [2, 6], **base)
    np.testing.assert_allclose(compat.spate_predict(W, [2, 6], [7, 2], **base), whole[:, [6, 1]])
    for xPred, yPred in (([3, 2], [2, 1]), ([0.6, 0.3], [0.4, 0.1])):
        points = compat.spate_predict(W, [6, 2], xPred=xPred, yPred=yPred, **base)
        np.testing.assert_allclose(points, whole[[1, 0], [6, 1]])
    row, column = np.divmod(np.arange(16)[::-1], 4)
    places = {"coord": np.column_stack([column + 0.5, row + 0.5]) * 10, "n": 4, "lengthx": 40}
    moved = compat.spate_predict(W[:, ::-1], [6, 2], None, [25, 15], [15, 5], **places, **base)
    np.testing.assert_allclose(moved, whole[[1, 0], [6, 1]])
    parh = np.tile(PAR[:, None], 5)
    given = compat.spate_mcmc(W, parh=parh, tPred=[2, 6], Nmc=5, BurnIn=2, seed=1)
    np.testing.assert_allclose(given, whole)


@pytest.mark.versions
def test_a_run_with_everything_on(tmp_path, capsys):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        run = compat.spate_mcmc(
            np.maximum(GAPS, 0),
            x=X,
            DataModel="SkewTobit",
            Separable=True,
            Drift=True,
            Nmc=30,
            BurnIn=10,
            seed=1,
            saveProcess=True,
            Nsave=4,
            tPred=[6, 7],
            sPred=[1, 2, 3],
            path=tmp_path,
            file="run",
            SaveToFile=True,
            PlotToFile=True,
            plotTrace=False,
            plotObsLocations=True,
            monitorProcess=True,
            tProcess=[1],
        )
    assert "Iteration 30 of 30" in capsys.readouterr().out
    shapes = {key: run[key].shape for key in ("Post", "xiPost", "Pred", "RWCov")}
    assert shapes == {"Post": (11, 30), "xiPost": (5, 16, 4), "Pred": (2, 3, 4), "RWCov": (10, 10)}
    assert run["indEst"].tolist() == [1, 2, 3, 7, 8, 9, 10, 11]
    assert (run["Post"][3:6].T == (0, 1, 0)).all()
    assert run.summary().loc["Cov 1", "Median"] == np.median(run["Post"][9, 10:])
    assert "20 MCMC samples after a burn-in of 10" in str(run)
    files = {path.name for path in tmp_path.iterdir()}
    assert files == {"run.npz", "run_locations.png", "run_process.png"}
    with np.load(tmp_path / "run.npz") as saved:
        loaded = compat.spateMCMC(saved)
    assert str(loaded) == str(run)
    np.testing.assert_array_equal(loaded["xiPost"], run["xiPost"])
    posterior = run.to_arviz()["posterior"]
    np.testing.assert_array_equal(posterior["beta"].values[0].T, run["Post"][9:10, 10:])
    np.testing.assert_array_equal(posterior["lam"][0], run["Post"][10, 10:])
    run["indEst"] = [1, 7]
    figures = run.plot(pairs=True, postProcess=True, true=PAR, whichT=[2])
    assert list(figures) == ["trace", "hist", "pairs", "process"]
    drift = figures["trace"].axes[1]
    assert (drift.get_title(), drift.lines[1].get_ydata()[0]) == ("mu_x", PAR[6])


@pytest.mark.skipif(sys.platform == "win32", reason="there are no such permissions")
def test_saving_a_run_again_keeps_the_permissions(tmp_path):
    (path := tmp_path / "spateMCMC.npz").touch(0o600)
    quiet = {"plotTrace": False, "trace": False}
    compat.spate_mcmc(W, Nmc=3, BurnIn=1, seed=1, SaveToFile=True, path=tmp_path, **quiet)
    with np.load(path) as saved:
        assert saved["Post"].shape == (9, 3)
    assert path.stat().st_mode & 0o777 == 0o600


def test_each_runs_trace_plot_replaces_the_last():
    runs = [compat.spate_mcmc(W, indEst=2, Nmc=20, BurnIn=5, trace=False, seed=s) for s in (1, 2)]
    assert len(plt.get_fignums()) == 1
    np.testing.assert_array_equal(plt.gcf().axes[0].lines[0].get_ydata(), runs[1]["Post"][1])


def test_the_saved_field_follows_the_data():
    SV = [*PAR[:8], 1e-8]
    run = compat.spate_mcmc(W, SV=SV, indEst=[], saveProcess=True, Nsave=2, Padding=True, **SHORT)
    corner = run["xiPost"].reshape(5, 8, 8, 2)[:, :4, :4, 1]
    np.testing.assert_allclose(corner.reshape(5, 16), W, atol=1e-3)


def test_held_values_and_seeds():
    SV = [0.2, 0.1, 0.25, 0, 0, 0, 0, 0, 0.005]
    runs = [compat.spate_mcmc(W, SV=SV, indEst=[1, 2, 3, 9], **SHORT)["Post"] for _ in range(2)]
    np.testing.assert_array_equal(*runs)
    assert (np.ptp(runs[0], axis=1) > 0).tolist() == [True] * 3 + [False] * 5 + [True]
    assert not runs[0][3:8].any()


def test_an_angle_that_cannot_matter_follows_its_prior():
    SV = [*PAR[:4], 1, 0.3, *PAR[6:]]
    run = compat.spate_mcmc(W, SV=SV, indEst=6, Nmc=600, BurnIn=0, **QUIET)
    assert_posterior(run["Post"][5], np.pi / 4, np.pi / 2 / 12**0.5)


@pytest.mark.parametrize(
    "options",
    [
        {"RWCov": np.eye(9)},
        {"logInd": [1]},
        {"SV": PAR},
        {"NFour": 5},
        {"P_lambda": cut_normal},
        {"P_rho1": cut_normal},
        {"sPred": [1]},
        {"file": "name"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_an_idle_argument_says_so(options):
    with pytest.warns(UserWarning, match=f"^{next(iter(options))} has no effect") as caught:
        compat.spate_mcmc(W, indEst=[2], **options, **SHORT)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"DataModel": "Poisson"}, "DataModel must be one of"),
        ({"sampler": "nuts"}, "sampler must be one of"),
        ({"y": W[:, :9]}, "n must be even"),
        ({"y": W[:, :15]}, "15 columns"),
        ({"y": W[0]}, "y must have 2 dimension"),
        ({"Sind": np.arange(16), "n": 4}, "Sind must hold whole numbers from 1"),
        ({"coord": np.ones((16, 2))}, "need n"),
        ({"IncidenceMat": True}, "needs DimRed"),
        ({"DimRed": True}, "needs NFour"),
        ({"x": X[:, :3]}, "x must have shape"),
        ({"x": X, "tPred": [8]}, "x is missing"),
        ({"DataModel": "SkewTobit"}, "negative values"),
        ({"BurnIn": 30}, "BurnIn=30 must be less"),
        ({"indEst": [0]}, "indEst must hold"),
        ({"P_zeta": lambda zeta: 0.0}, "P_zeta gives no density"),
        ({"P_zeta": lambda zeta: 1 - abs(zeta - 1) % 2}, "P_zeta is negative"),
        ({"RWCov": np.eye(4), **WALK}, "RWCov must be a square"),
        ({"RWCov": -np.eye(9), **WALK}, "positive definite"),
        ({"SV": [*PAR[:6], 0.7, 0, 1], **WALK}, "SV starts mu_x"),
        ({"parh": np.ones((10, 3)), "tPred": [1]}, "parh has shape"),
        ({"monitorProcess": True}, "tProcess or sProcess"),
    ],
)
def test_bad_input_raises(options, message):
    with pytest.raises(ValueError, match=message):
        compat.spate_mcmc(**{"y": W} | SHORT | options)


def test_bad_requests_raise(tmp_path):
    with pytest.raises(FileNotFoundError, match="path must be a folder"):
        compat.spate_mcmc(W, SaveToFile=True, path=tmp_path / "absent")
    for options, message in (
        ({"spateMCMC": None}, "result of spate_mcmc"),
        ({"spateMCMC": known(1.0)}, "Give the x and DataModel"),
        ({"spateMCMC": known(nu=2), "nu": 3}, "fitted with 2"),
        ({"tPred": [0]}, "tPred must hold"),
        ({"sPred": [17]}, "sPred must hold"),
        ({"xPred": [7], "yPred": [1]}, "outside the grid"),
    ):
        with pytest.raises(ValueError, match=message):
            compat.spate_predict(W, **{"tPred": [6], "spateMCMC": known()} | options)
