"""R spate's functions other than its sampler: against R's numbers, and against the manual."""

import inspect
import shutil
import subprocess

import dense
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import linalg

from pymc_spate import compat

VALUES = dense.reference_json("values")
PAR = np.array(list(dense.PARAMS.values()))
DYNAMICS = "wave indCos zeta rho1 gamma alpha muX muY dt=1 ns=4"
DEFAULT_SV = (0.2, 0.1, 0.25, 0.2, 1, 0.3, 0, 0, 0.005)

# The manual's usage lines, with the defaults that are constants.
MANUAL = {
    "cols": "",
    "ffbs": "y lp G Sigma H Omega N T NF lglk=False BwSp=True filt=False",
    "ffbs.spectral": "w wFT spec Gvec tau2 par n T lglk=False BwSp=True NF indCos ns=4 nu=1 dt=1",
    "get.propagator": DYNAMICS,
    "get.propagator.vec": DYNAMICS,
    "get.real.dft.mat": "wave indCos ns=4 n",
    "index.complex.to.real.dft": "n",
    "innov.spec": "wave n ns=4 rho0 sigma2 zeta rho1 alpha gamma nu=1 dt=1 norm=True",
    "lin.pred": "x beta",
    "loglike": "par w wFT x spec Gvec tau2 n T NF indCos ns=4 nu=1 dt=1 logScale=False "
    "logInd=(1,2,3,4,5,9) negative=False",
    "map.obs.to.grid": "n y.non.grid coord lengthx lengthy",
    "matern.spec": "wave n ns=4 rho0 sigma2 nu=1 norm=True",
    "mcmc.summary": "data probs=(0.025,0.5,0.975) mean=False",
    **{
        f"P{name}": f"{name} log=False"
        for name in "alpha gamma lambda mux muy rho0 rho1 sigma2 tau2 zeta".split()  # noqa: SIM905
    },
    "plot.spateMCMC": "x trace=True hist=True medianHist=True pairs=False ask=True ToFile=False "
    "path file true BurnInAdaptive postProcess=False",
    "plot.spateSim": "x plotXi=True plotW=False",
    "post.dist.hist": "data true breaks=20 mean=False median=True",
    "print.spateMCMC": "x",
    "print.spateSim": "x",
    "propagate.spectral": "alphat spateFT n Gvec par",
    "real.fft": "w n inv=True indFFT",
    "real.fft.TS": "w n T inv=True indFFT",
    "sample.four.coef": "w wFT spec Gvec tau2 par n T NF indCos ns=4 nu=1 dt=1",
    "spate.init": "n T NF",
    "spate.mcmc": "y coord lengthx lengthy Sind n IncidenceMat=False x SV betaSV RWCov parh tPred "
    "sPred P.rho0 P.sigma2 P.zeta P.rho1 P.gamma P.alpha P.mux P.muy P.tau2 lambdaSV=1 "
    "sdlambda=0.01 P.lambda DataModel='Normal' DimRed=False NFour indEst=(1,2,3,4,5,6,7,8,9) "
    "Nmc=10000 BurnIn=1000 path file SaveToFile=False PlotToFile=False FixEffMetrop=True "
    "saveProcess=False Nsave=200 seed Padding=False adaptive=True NCovEst=500 BurnInCovEst=500 "
    "MultCov=0.5 printRWCov=False MultStdDevLambda=0.75 Separable=False Drift Diffusion "
    "logInd=(1,2,3,4,5,9) nu=1 plotTrace=True plotHist=False plotPairs=False trueVal "
    "plotObsLocations=False trace=True monitorProcess=False tProcess sProcess",
    "spate.plot": "xi nx whichT format='ImgTogether' ToFile=False path file indScale=False main "
    "mfrow imagesize=(1000,1000) zlim breaks",
    "spate.predict": "y tPred sPred xPred yPred spateMCMC Nsim=200 BurnIn=5 coord lengthx lengthy "
    "Sind n IncidenceMat=False x DataModel='Normal' DimRed=False NFour seed nu=1 trace=False",
    "spate.sim": "par n T seed StartVal nu=1",
    "summary.spateSim": "object",
    "tobit.lambda.log.full.cond": "y z tau2 lambda",
    "trace.plot": "data true BurnIn BurnInAdaptive",
    "TSmat.to.vect": "mat",
    "vect.to.TSmat": "vect T=1",
    "vnorm": "v",
    "wave.numbers": "n",
}


def same(ours, theirs):
    theirs = np.array(theirs, dtype=float)
    assert np.shape(ours) == theirs.shape
    np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("name", MANUAL)
def test_the_manuals_functions_have_its_arguments_in_order(name):
    ours = inspect.signature(getattr(compat, name.replace(".", "_"))).parameters
    assert name.replace(".", "_") in compat.__all__
    usage = [word.partition("=") for word in MANUAL[name].split()]
    names = ["lambda_" if word == "lambda" else word.replace(".", "_") for word, _, _ in usage]
    assert list(ours)[: len(names)] == names
    for argument, (_, _, default) in zip(names, usage, strict=True):
        assert not default or repr(ours[argument].default).replace(" ", "") == default
    if name == "spate.mcmc":
        assert tuple(ours["SV"].default.values()) == DEFAULT_SV


@pytest.mark.parametrize("case", VALUES["basis"])
def test_basis(case):
    n, waves = case["n"], compat.wave_numbers(case["n"])
    same(waves["wave"], case["wave"])
    same(waves["indCos"], case["indCos"])
    for key, value in case["indFFT"].items():
        same(compat.index_complex_to_real_dft(n)[key], value)
    same(compat.get_real_dft_mat(case["wave"], case["indCos"], n=n), case["Phi"])
    same(compat.real_fft(case["w"], n), case["real_fft"])
    same(compat.real_fft(case["w"], n, inv=False), case["real_fft_inv_false"])
    same(compat.real_fft_TS([case["w"]] * 2, n, 2), [case["real_fft"]] * 2)
    same(compat.real_fft_TS(case["w"] * 2, n, 2, False), case["real_fft_inv_false"] * 2)


@pytest.mark.parametrize("case", VALUES["reduced_basis"])
def test_reduced_basis(case):
    basis = compat.spate_init(case["n"], 1, case["NF"])
    for key in ("IndFour", "indCos", "ns"):
        same(basis[key], case[key])
    same(compat.matern_spec(basis["wave"], case["n"], basis["ns"], 0.1, 2), case["matern_spec"])


@pytest.mark.parametrize("case", VALUES["model"])
def test_spectra_propagator_and_likelihood(case):
    n, T, nu, dt, par, w = (case[key] for key in ("n", "T", "nu", "dt", "par", "w"))
    wave, indCos = compat.wave_numbers(n).values()
    same(compat.matern_spec(wave, n, 4, *par[:2], nu), case["matern_spec"])
    spec = compat.innov_spec(wave, n, 4, *par[:4], par[5], par[4], nu, dt)
    same(spec, case["innov_spec"])
    Gvec = compat.get_propagator_vec(wave, indCos, *par[2:8], dt)
    for key, value in case["Gvec"].items():
        same(Gvec[key], value)
    moved = case["propagate_spectral_of_w1"]
    same(compat.propagate_spectral(w[0], n=n, Gvec=Gvec), moved)
    same(compat.get_propagator(wave, indCos, *par[2:8], dt) @ w[0], moved)
    sizes, wFT = {"n": n, "T": T, "nu": nu, "dt": dt}, compat.real_fft_TS(w, n, T)
    same(compat.loglike(par, w, **sizes), case["loglike"])
    same(compat.loglike(par, wFT=compat.TSmat_to_vect(wFT), **sizes), case["loglike"])
    same(compat.loglike(w=w, spec=spec, Gvec=Gvec, tau2=par[8], n=n, T=T), case["loglike"])
    same(compat.ffbs_spectral(w, par=par, lglk=True, **sizes)["ll"], case["loglike"])
    for data in ({"w": w}, {"wFT": wFT}):
        with_x = compat.loglike(par + case["beta"], x=case["x"], **data, **sizes)
        same(with_x, case["loglike_with_x"])
    logged = np.array(par)
    with np.errstate(divide="ignore"):
        logged[[0, 1, 2, 3, 4, 8]] = np.log(logged[[0, 1, 2, 3, 4, 8]])
    same(compat.loglike(logged, w, logScale=True, negative=True, **sizes), -case["loglike"])


def test_the_papers_likelihood():
    w = dense.reference_data("paper_n50").reshape(4, -1)
    assert compat.loglike(dense.PAPER, w, n=50, T=4) == pytest.approx(7861.0006794, abs=1e-6)


def test_general_filter():
    case = VALUES["dense_ffbs"]
    par, basis = case["par"], compat.spate_init(case["n"], 1, case["NF"])
    wave, indCos, ns = basis["wave"], basis["indCos"], basis["ns"]
    same(compat.get_propagator(wave, indCos, *par[2:8], ns=ns), case["G"])
    same(np.diag(compat.innov_spec(wave, case["n"], ns, *par[:4], par[5], par[4])), case["Sigma"])
    same(compat.get_real_dft_mat(wave, indCos, ns, 8)[np.array(case["Sind"]) - 1], case["H"])
    matrices = case["G"], case["Sigma"], case["H"], par[8] * np.eye(12)
    result = compat.ffbs(case["y"], np.zeros((6, 12)), *matrices, lglk=True, filt=True)
    same(result["mtt"], case["mtt"])
    same(result["ll"], case["ll"])
    same(result["ll"] + 6 * (12 - 9) / 2 * np.log(2 * np.pi), case["ll_as_spate_returns"])
    assert result["simAlpha"].shape == (6, 9)


def test_mapping_to_the_grid_and_the_tobit_power():
    case = VALUES["map_obs_to_grid"]
    arguments = case["n"], case["y"], case["coord"]
    same(compat.map_obs_to_grid(*arguments), case["plain"])
    same(compat.map_obs_to_grid(*arguments, case["lengthx"], case["lengthy"]), case["with_lengths"])
    with pytest.warns(UserWarning, match="below 0"):
        compat.map_obs_to_grid(case["n"], case["y"], np.array(case["coord"]) - 3)
    case = VALUES["tobit"]
    ours = compat.tobit_lambda_log_full_cond(case["y"], case["z"], case["tau2"], case["lambda"])
    same(ours, case["log_full_cond"])


def r_has_spate():
    command = ["Rscript", "-e", "library(spate)"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def test_against_r_on_fresh_inputs(tmp_path):
    if not r_has_spate():
        pytest.skip("R with spate is not installed")
    seed = np.random.SeedSequence().entropy
    rng = np.random.default_rng(seed)
    n, T, NF = 2 * int(rng.integers(3, 7)), int(rng.integers(2, 7)), int(rng.integers(5, 30))
    nu, dt, p = rng.uniform(0.5, 3), rng.uniform(0.3, 2), PAR * rng.uniform(0.3, 2, 9)
    w, x, beta = rng.normal(size=(T, n * n)), rng.normal(size=(2, T, n * n)), rng.normal(size=2)
    coord, y = rng.uniform(0, 7, (40, 2)), np.where(rng.random((T, 40)) < 0.1, np.nan, 1 + w[:, :1])
    y, at = y * rng.normal(size=40), np.array([0.003, 0.3, 0.7, 2, 150])
    inputs = {"n": n, "T": T, "NF": NF, "nu": nu, "dt": dt, "p": p, "w": w, "x": x, "beta": beta}
    inputs |= {"coord": coord, "y": y, "at": at}
    b = compat.spate_init(n, T, NF)
    waves, ns = (b["wave"], b["indCos"]), b["ns"]
    ours = {
        "b$wave": b["wave"],
        "b$IndFour": b["IndFour"],
        "unlist(b$indFFT)": np.concatenate(list(b["indFFT"].values())),
        "get.real.dft.mat(b$wave, b$indCos, b$ns, n)": compat.get_real_dft_mat(*waves, ns, n),
        "real.fft.TS(w, n, T)": compat.real_fft_TS(w, n, T),
        "real.fft(w[1, ], n, FALSE)": compat.real_fft(w[0], n, False),
        "matern.spec(b$wave, n, b$ns, p[1], p[2], nu, FALSE)": compat.matern_spec(
            b["wave"], n, ns, *p[:2], nu, False
        ),
        "innov.spec(b$wave, n, b$ns, p[1], p[2], p[3], p[4], p[5], p[6], nu, dt)": (
            compat.innov_spec(b["wave"], n, ns, *p[:6], nu, dt)
        ),
        "get.propagator(b$wave, b$indCos, p[3], p[4], p[5], p[6], p[7], p[8], dt, b$ns)": (
            compat.get_propagator(*waves, *p[2:8], dt, ns)
        ),
        "propagate.spectral(w[1, ], n=n, par=p)": compat.propagate_spectral(w[0], n=n, par=p),
        "loglike(c(p, beta), w, x=x, n=n, T=T, nu=nu, dt=dt)": compat.loglike(
            [*p, *beta], w, x=x, n=n, T=T, nu=nu, dt=dt
        ),
        "spate.sim(replace(p, 2, 1e-40), n, T, StartVal=w[1, ])$xi": compat.spate_sim(
            [p[0], 1e-40, *p[2:]], n, T, StartVal=w[0]
        )["xi"],
        "apply(x, c(2, 3), lin.pred, beta)": compat.lin_pred(x, beta),
        "lin.pred(coord, beta)": compat.lin_pred(coord, beta),
        "map.obs.to.grid(n, y, coord, 9)": compat.map_obs_to_grid(n, y, coord, 9),
        "tobit.lambda.log.full.cond(pmax(w, 0), x[1, , ], p[9], nu)": (
            compat.tobit_lambda_log_full_cond(np.maximum(w, 0), x[0], p[8], nu)
        ),
        "mcmc.summary(w, mean=TRUE)": compat.mcmc_summary(w, mean=True),
        "TSmat.to.vect(w)": compat.TSmat_to_vect(w),
        "vect.to.TSmat(c(w), T)": compat.vect_to_TSmat(w.ravel("F"), T),
        "vnorm(p)": compat.vnorm(p),
        "strtoi(substring(cols(), 2), 16L)": [int(colour[1:], 16) for colour in compat.cols()],
    }
    for name in (name for name in MANUAL if name.startswith("P")):
        for log in (False, True):
            ours[f"sapply(at, {name}, log={str(log).upper()})"] = getattr(compat, name)(at, log)
    lines = ["library(spate)"]
    for name, value in inputs.items():
        numbers = ", ".join(map(repr, np.ravel(value, "F").tolist())).replace("nan", "NA")
        shape = f"; dim({name}) <- c{np.shape(value)}" * (np.ndim(value) > 1)
        lines.append(f"{name} <- c({numbers}){shape}".replace(", ", ",\n"))
    lines += ["b <- spate.init(n, T, NF)", "out <- file('out.txt', 'w')"]
    lines += [f"cat(sprintf('%.17g', as.double({e})), '\\n', file=out)" for e in ours]
    (tmp_path / "script.R").write_text("\n".join([*lines, "close(out)"]))
    run = subprocess.run(["Rscript", "script.R"], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    results = (tmp_path / "out.txt").read_text().replace("NA", "nan").splitlines()
    for (call, value), line in zip(ours.items(), results, strict=True):
        theirs = np.array(line.split(), dtype=float)
        message = f"{call} with seed {seed}"
        np.testing.assert_allclose(np.ravel(value, "F"), theirs, 1e-9, 1e-11, err_msg=message)


@pytest.mark.parametrize("NF", [16, 9])
def test_coefficients_are_drawn_from_their_conditional(NF):
    rng = np.random.default_rng(1)
    w = compat.spate_sim(PAR, 4, 3, seed=rng)["w"]
    field = dense.covariance(dense.PARAMS, (3, 4, 4), n_modes=NF, init="spate", noise=False)
    draws = [compat.sample_four_coef(w, par=PAR, n=4, T=3, NF=NF, seed=rng) for _ in range(1000)]
    xi = compat.real_fft_TS(np.concatenate(draws), 4, 3000, inv=False).reshape(1000, -1)
    dense.assert_moments(xi, *dense.conditional(w, field, PAR[8]))
    same(compat.loglike(PAR, w, n=4, T=3, NF=NF), dense.logp(w, field + PAR[8] * np.eye(48)))


def test_general_filter_with_gaps_and_correlated_noise():
    rng = np.random.default_rng(2)
    G, H, y, lp = (rng.normal(size=shape) for shape in ((2, 2), (3, 2), (3, 3), (3, 3)))
    Sigma, Omega = np.array([[1, 0.6], [0.6, 2]]), 0.3 * np.eye(3) + 0.2
    y[0, 1] = y[1] = np.nan
    power = np.linalg.matrix_power
    sums = np.block([[power(G, abs(t - s)) * (s <= t) for s in range(4)] for t in range(1, 4)])
    states, seen = sums @ linalg.block_diag(*[Sigma] * 4) @ sums.T, ~np.isnan(y).ravel()
    observe = np.kron(np.eye(3), H)
    total = observe @ states @ observe.T + np.kron(np.eye(3), Omega)
    same(compat.ffbs(y, lp, G, Sigma, H, Omega, lglk=True)["ll"], dense.logp(y - lp, total))
    gain = states @ observe[seen].T @ np.linalg.inv(total[np.ix_(seen, seen)])
    draws = [compat.ffbs(y, lp, G, Sigma, H, Omega, seed=rng)["simAlpha"] for _ in range(400)]
    mean, cov = gain @ (y - lp).ravel()[seen], states - gain @ observe[seen] @ states
    dense.assert_moments(draws, mean, cov)


def test_simulation_has_spates_start():
    rng = np.random.default_rng(3)
    draws = [compat.spate_sim(PAR, 4, 2, rng, nu=2) for _ in range(1200)]
    cov = dense.covariance(dense.PARAMS, (2, 4, 4), nu=2, init="innovation")
    dense.assert_moments([one["w"] for one in draws], 0, cov)
    same(compat.real_fft_TS(draws[0]["xi"], 4, 2), draws[0]["alpha"])
    same(compat.spate_sim(PAR, 4, 2, StartVal=np.arange(16))["xi"][0], np.arange(16))


def test_numpys_global_seed_stands_for_rs():
    draws = []
    for seed in (1, 1, 2):
        np.random.seed(seed)  # noqa: NPY002
        draws.append(compat.spate_sim(PAR, 4, 1)["w"][0, 0])
    assert draws[0] == draws[1] != draws[2]


def test_parameters_by_name_and_out_of_range():
    w = np.ones((2, 16))
    names = ("rho0", "sigma2", "zeta", "rho1", "gamma", "alpha", "muX", "muY", "tau2")
    backward = dict(reversed(list(zip(names, PAR, strict=True))))
    same(compat.loglike(backward, w, n=4.0, T=2), compat.loglike(PAR, w, n=4, T=2))
    assert compat.loglike(-PAR, w, n=4, T=2) == -np.inf
    separable = [compat.loglike([1, 1, 1, 0, gamma, 0, 0, 0, 1], w, n=4, T=2) for gamma in (0, 1)]
    assert separable[0] == separable[1] > -np.inf


W, REDUCED = np.zeros((2, 16)), compat.spate_init(4, 2, 5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compat.wave_numbers(5), "n must be even"),
        (lambda: compat.spate_sim(PAR, 7, 2), "n must be even"),
        (lambda: compat.spate_sim(PAR[:8], 4, 2), "par must have length 9"),
        (lambda: compat.spate_sim(-PAR, 4, 2), "rho0.*positive"),
        (lambda: compat.spate_sim(PAR, 4, 2, StartVal=[1, 2]), "StartVal must have length 16"),
        (lambda: compat.spate_init(4, 2, 17), "NF must be at most"),
        (lambda: compat.real_fft(W[0, :15], 4), "w must have length 16"),
        (lambda: compat.real_fft_TS(W.T, 4, 2), "w must be a matrix of shape"),
        (lambda: compat.loglike(PAR, W + np.nan, n=4, T=2), "missing values"),
        (lambda: compat.loglike(PAR, W, T=2), "n must be"),
        (lambda: compat.loglike(PAR, n=4, T=2), "wFT. must be given"),
        (lambda: compat.loglike(w=W, n=4, T=2), "Give par"),
        (lambda: compat.loglike(PAR, W, x=[W], n=4, T=2), "par must have length 10"),
        (lambda: compat.loglike(PAR, W, spec=np.arange(16), n=4, T=2), "spec must"),
        (lambda: compat.loglike(PAR, W, n=4, T=2, indCos=[1, 2]), "indCos and ns"),
        (lambda: compat.loglike(PAR, W, n=4, T=2, logScale=True, logInd=[0]), "from 1"),
        (lambda: compat.matern_spec(REDUCED["wave"], 4), "rho0 must be given"),
        (lambda: compat.get_real_dft_mat(REDUCED["wave"], REDUCED["indCos"], n=4), "ns=4"),
        (lambda: compat.propagate_spectral(W[0], par=PAR), "spateFT or n"),
        (lambda: compat.vect_to_TSmat(W[0], 3), "multiple of T"),
        (lambda: compat.lin_pred([[[1, 2], [3]]], [1]), "x must be an array"),
        (lambda: compat.ffbs([[1]], [[0]], [[1]], [[-1]], [[1]], [[1]]), "Sigma must"),
        (lambda: compat.spate_plot(W[:, :15]), "nx"),
        (lambda: compat.spate_plot(W, format="Movie"), "format"),
    ],
)
def test_bad_input_raises(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_simulation_prints_and_plots(tmp_path, capsys):
    sim = compat.spate_sim(PAR, 4, 3, seed=1)
    compat.summary_spateSim(sim)
    assert "T=3, n=4" in capsys.readouterr().out
    assert sim.summary()["muX"] == PAR[6]
    figures = sim.plot(plotW=True, whichT=[3, 1], mar=(2, 2, 2, 2), zlim=(-1, 2))
    for key in ("xi", "w"):
        image = figures[key].axes[0].images[0]
        same(image.get_array().data, sim[key][2].reshape(4, 4))
        assert (image.origin, image.get_clim()) == ("lower", (-1, 2))
    where = {"ToFile": True, "path": tmp_path, "file": "f", "imagesize": (200, 100)}
    apart = compat.spate_plot(sim["xi"], 8, [1, 3], "ImgSeparate", main=list("abc"), **where)
    assert [figure.axes[0].get_title() for figure in apart] == ["a", "c"]
    assert apart[0].axes[0].images[0].get_array().shape == (2, 8)
    assert plt.imread(tmp_path / "f_3.jpeg").shape[:2] == (100, 200)


def test_draws_are_summarised_and_plotted():
    data = pd.DataFrame([np.arange(101.0), np.arange(101.0) ** 2], ["a", "b"])
    assert compat.mcmc_summary(data, [0.1], mean=True).loc["a"].tolist() == [10, 50]
    trace = compat.trace_plot(data, true=[1, 2], BurnIn=7).axes[1]
    assert trace.get_title() == "b"
    assert (trace.lines[1].get_ydata()[0], trace.lines[2].get_xdata()[0]) == (2, 7)
    hist = compat.post_dist_hist(data, breaks=5, mean=True).axes[1]
    assert (len(hist.patches), [line.get_xdata()[0] for line in hist.lines]) == (5, [3350, 2500])
