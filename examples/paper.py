"""Sections 3 to 6 of the spate paper, line by line, with its numbers beside ours.

Sigrist, Künsch and Stahel (2015), spate: an R package for spatio-temporal modeling with a
stochastic advection-diffusion process. Journal of Statistical Software 63(14).

R's random numbers are not NumPy's, so the paper's two simulated data sets are read from files.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import optimize

from pymc_spate import compat

PAR = dict(
    rho0=0.1, sigma2=0.2, zeta=0.5, rho1=0.1, gamma=2, alpha=np.pi / 4, muX=0.2, muY=-0.2, tau2=0.01
)
PAPER_MLE = {
    "estimate": [0.09, 0.17, 0.36, 0.11, 2.21, 0.85, 0.21, -0.18, 0.01],
    "lower": [0.08, 0.14, 0.18, 0.09, 1.85, 0.75, 0.18, -0.21, 0.01],
    "upper": [0.11, 0.20, 0.71, 0.13, 2.64, 0.94, 0.25, -0.14, 0.01],
}
PAPER_POSTERIOR = {
    "Median": [0.0915, 0.1732, 0.3646, 0.1080, 2.2106, 0.8401, 0.2118, -0.1796, 0.0101],
    "2.5 %": [0.0758, 0.1421, 0.1122, 0.0914, 1.8562, 0.7471, 0.1756, -0.2172, 0.0097],
    "97.5 %": [0.1091, 0.2214, 0.6466, 0.1315, 2.6428, 0.9237, 0.2521, -0.1399, 0.0105],
}


def beside(ours, paper):
    both = {"ours": ours, "paper": pd.DataFrame(paper, ours.index)}
    return pd.concat(both, axis=1).round(4).to_string()


def dynamics(rng):
    print("3.1 Matérn and innovation spectra: figure 1")
    n = 100
    wave = compat.spate_init(n=n, T=1)["wave"]
    matern = compat.matern_spec(wave=wave, n=n, rho0=0.05, sigma2=1)
    innovation = compat.innov_spec(
        wave=wave, n=n, rho0=0.05, sigma2=1, zeta=0.5, rho1=0.05, alpha=np.pi / 4, gamma=2
    )
    coefs = np.sqrt([matern, innovation]) * rng.standard_normal((2, n * n))
    fields = compat.real_fft_TS(coefs, n=n, T=2, inv=False)
    yield compat.spate_plot(fields, main=["Whittle", "Innovation"], indScale=True)

    n = 50
    wave = compat.wave_numbers(n)
    spec = compat.matern_spec(wave=wave["wave"], n=n, rho0=0.05, sigma2=1)
    alphat = np.sqrt(spec) * rng.standard_normal(n * n)
    motion = dict(zeta=0.1, rho1=0.02, gamma=2, alpha=np.pi / 4, muX=0.2, muY=0.2)
    G = compat.get_propagator(**wave, **motion)
    moved = compat.propagate_spectral(alphat, n=n, Gvec=compat.get_propagator_vec(**wave, **motion))
    print(f"3.2 Two ways to propagate differ by {np.abs(G @ alphat - moved).sum():.0e} (paper: 0)")
    fields = compat.real_fft_TS([alphat, moved], n=n, T=2, inv=False)
    yield compat.spate_plot(fields, main=["Initial", "Propagated"])

    Phi = compat.get_real_dft_mat(**compat.wave_numbers(20), n=20)
    error = np.abs(Phi @ alphat[:400] - compat.real_fft(alphat[:400], n=20, inv=False)).max()
    print(f"3.3 The Fourier matrix and the FFT differ by {error:.0e}")


def simulation():
    print("4   Simulation from a point source: figure 3")
    StartVal = np.zeros(100**2)
    StartVal[75 * 100 + 75 - 1] = 1000
    par = [0.05, 0.7**2, -np.log(0.99), 0.06, 3, np.pi / 4, -0.1, -0.1, 0.00001]
    sim = compat.spate_sim(par=par, n=100, T=5, StartVal=StartVal, seed=1)
    yield sim.plot(mfrow=(1, 5), indScale=True)["xi"]


def likelihood(w, rng):
    print("5.1 The full conditional of the field: figure 4")
    n, T = 50, 4
    wFT = compat.real_fft_TS(w, n=n, T=T)
    draws = [compat.sample_four_coef(wFT=wFT, par=PAR, n=n, T=T, seed=rng) for _ in range(50)]
    xiMean = compat.real_fft_TS(np.mean(draws, axis=0), n=n, T=T, inv=False)
    titles = [f"{name}({t})" for name in ("w", "mean of xi") for t in range(1, T + 1)]
    yield compat.spate_plot(np.vstack([w, xiMean]), main=titles, mfrow=(2, 4))
    values = compat.loglike(par=PAR, w=w, n=n, T=T), compat.loglike(par=PAR, wFT=wFT, n=n, T=T)
    print("5.2 Log-likelihood from w {:.3f} and from wFT {:.3f} (paper: 7861.001)".format(*values))


def maximum_likelihood(w):
    wFT, logged = compat.real_fft_TS(w, n=20, T=20), [0, 1, 2, 3, 4, 8]
    parI = np.array([0.2, 0.1, 0.25, 0.01, 1, 0.3, 0, 0, 0.005])
    parI[logged] = np.log(parI[logged])

    def loss(par):
        return compat.loglike(par, wFT=wFT, n=20, T=20, logScale=True, negative=True)

    bounds = [(-10, 10)] * 5 + [(0, np.pi / 2), (-0.5, 0.5), (-0.5, 0.5), (-10, 10)]
    best = optimize.minimize(loss, parI, method="L-BFGS-B", bounds=bounds, tol=1e-12)
    hessian = optimize.approx_fprime(best.x, lambda x: optimize.approx_fprime(x, loss, 1e-4), -1e-4)
    table = best.x + np.outer([0, -2, 2], np.sqrt(np.diag(np.linalg.inv(hessian))))
    table[:, logged] = np.exp(table[:, logged])
    print(f"5.3 Maximum log-likelihood {-best.fun:.3f} (paper: 5045.151)")
    print(beside(pd.DataFrame(table.T, list(PAR), list(PAPER_MLE)), PAPER_MLE))


def mcmc(w, Nmc, sampler):
    walk = dict(RWCov=np.diag([5, 5, 50, 5, 5, 1, 0.2, 0.2, 0.2]) / 1000)
    options = dict(sampler=sampler, **(walk if sampler == "random_walk" else {}))
    run = compat.spate_mcmc(
        y=w, Nmc=Nmc, BurnIn=Nmc // 5, seed=4, trace=False, plotTrace=False, **options
    )
    print(f"6.3 Posterior from {Nmc} draws: figure 5")
    print(beside(run.summary(), PAPER_POSTERIOR))
    yield run.plot(true=PAR, hist=False)["trace"]

    predict = compat.spate_predict(y=w, tPred=[21, 22, 23], spateMCMC=run, Nsim=100, seed=4)
    mean, sd = predict.mean(axis=2), predict.std(axis=2, ddof=1)
    print(f"6.4 Forecast sd {sd.mean(axis=1).round(2)} (R: 0.14, 0.13, 0.14, too small): figure 6")
    titles = [f"{name}, t = {t}" for name in ("Mean", "Sd") for t in (21, 22, 23)]
    yield compat.spate_plot(np.vstack([mean, sd]), main=titles, mfrow=(2, 3), indScale=True)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="take few draws")
    parser.add_argument("--out", type=Path, default=Path("paper"), help="folder for the figures")
    parser.add_argument("--sampler", choices=["hmc", "random_walk"], default="hmc")
    parser.add_argument(
        "--data",
        type=Path,
        default=Path(__file__).resolve().parents[1] / "tests" / "reference",
        help="folder that holds paper.csv and paper_n50.csv",
    )
    args = parser.parse_args(argv)
    w, w50 = (np.loadtxt(args.data / f, delimiter=",") for f in ("paper.csv", "paper_n50.csv"))
    args.out.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(1)
    figures = [*dynamics(rng), *simulation(), *likelihood(w50, rng)]
    maximum_likelihood(w)
    figures += mcmc(w, 500 if args.quick else 10000, args.sampler)
    for number, figure in enumerate(figures, 1):
        figure.savefig(args.out / f"figure{number}.png", dpi=50 if args.quick else 100)
        plt.close(figure)


if __name__ == "__main__":
    main()
