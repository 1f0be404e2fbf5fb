"""A model's compiled log density, beside R spate's and beside what one would write in PyMC."""

import tempfile
import tracemalloc

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from measure import PAPER, has_spate, in_r, seconds, show
from pymc.pytensorf import join_nonshared_inputs

import pymc_spate as ps

SIZES = [(50, 64, 64), (100, 128, 128), (100, 256, 256)]


def parameters():
    """Return all nine as free variables with flat priors, so that logp is the likelihood."""
    return {name: pm.Flat(name, initval=value) for name, value in PAPER.items()}


def spectral_model(data, init="spate"):
    with pm.Model() as model:
        ps.SPDEAdvectionDiffusion("w", **parameters(), init=init, observed=data)
    return model


def compiled(model, gradient, mode="NUMBA"):
    """Return a call of the model's logp, on one vector of parameters as samplers make it."""
    logp = model.logp()
    point = {name: np.array(value) for name, value in PAPER.items()}
    (logp,), vector = join_nonshared_inputs(point, [logp], model.value_vars)
    logp = pm.pytensorf.rewrite_pregrad(logp)
    outputs = [logp, pt.grad(logp, vector)] if gradient else [logp]
    function = pm.compile([vector], outputs, mode=mode)
    function.trust_input = True
    values = np.array(list(PAPER.values()))
    return lambda: function(values)


def r_loglike(data):
    """Return the value of R's `loglike` given `wFT`, and its median time."""
    if not has_spate():
        return np.nan, np.nan
    (n_times, n, _), par = data.shape, ",".join(map(repr, PAPER.values()))
    with tempfile.NamedTemporaryFile() as file:
        data.tofile(file.name)
        return in_r(
            f"n <- {n}; T <- {n_times}; w <- readBin('{file.name}', 'double', n * n * T);"
            f"wFT <- real.fft.TS(w, n = n, T = T); f <- function() loglike(c({par}), wFT = wFT, "
            "n = n, T = T); result <- c(f(), median(replicate(9, {began <- Sys.time(); f(); "
            "as.numeric(Sys.time() - began, units = 'secs')})))"
        )


def against_r(sizes):
    rows = {}
    for shape in sizes:
        data = ps.simulate(PAPER, shape, random_seed=1)["w"].values
        model = spectral_model(data)
        value, both = compiled(model, False), compiled(model, True)
        theirs, r_time = r_loglike(data)
        if has_spate():
            np.testing.assert_allclose([value()[0], both()[0]], theirs, rtol=1e-9)
        times = [seconds(work) for work in (value, both, data.max)]
        tracemalloc.start()  # Numba's arrays come from Python's allocator, so they are traced too
        both()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows[str(shape)] = {
            "R ms": 1e3 * r_time,
            "logp ms": 1e3 * times[0],
            "ratio": r_time / times[0],
            "with gradient ms": 1e3 * times[1],
            "its ratio": r_time / times[1],
            "logp / one read": times[0] / times[2],
            "gradient memory / data": peak / data.nbytes,
        }
    show("Log density. Targets: 150 x, 50 x with the gradient, 3 reads, and memory of 6.", rows)


def dense_modes(p, n):
    """Return the wavenumbers, decay, rotation and stationary variance, for an odd side n."""
    k = 2 * np.pi * np.fft.fftfreq(n, 1 / n)
    ky, kx = (axis.ravel() for axis in np.meshgrid(k, k, indexing="ij"))
    f = (kx**2 + ky**2 + p["rho0"] ** -2) ** -2 * np.where(kx**2 + ky**2 > 0, 1, 0.5)
    f = f * p["sigma2"] * n**2 / f.sum()
    along = kx * pt.cos(p["alpha"]) + ky * pt.sin(p["alpha"])
    across = (ky * pt.cos(p["alpha"]) - kx * pt.sin(p["alpha"])) / p["gamma"]
    rate = p["zeta"] + p["rho1"] ** 2 * (along**2 + across**2)
    return kx, ky, rate, p["mu_x"] * kx + p["mu_y"] * ky, f / (2 * rate)


def mvnormal_model(data):
    n_times, n, _ = data.shape
    t, y, x = (np.subtract.outer(i.ravel(), i.ravel()) for i in np.indices(data.shape))
    lags = np.indices(data.shape).reshape(3, -1, 1)
    with pm.Model() as model:
        p = parameters()
        kx, ky, rate, turn, variance = dense_modes(p, n)
        waves = pt.cos((lags[2] * kx + lags[1] * ky) / n - lags[0] * turn)
        by_lag = (variance * pt.exp(-rate * lags[0]) * waves).sum(axis=1) / n**2
        sign = np.where(t < 0, -1, 1)
        index = np.ravel_multi_index((sign * t, sign * y % n, sign * x % n), (n_times, n, n))
        cov = by_lag[index] + p["tau2"] * np.eye(data.size)
        pm.MvNormal("w", 0, cov=cov, observed=data.ravel())
    return model


def scan_model(data):
    """The same filter per Fourier mode, in `pytensor.scan`."""
    waves = np.fft.fft2(data, norm="ortho").reshape(len(data), -1)
    with pm.Model() as model:
        p = parameters()
        _, _, rate, turn, variance = dense_modes(p, data.shape[1])
        g_re, g_im = pt.exp(-rate) * pt.cos(turn), -pt.exp(-rate) * pt.sin(turn)
        q = variance * -pt.expm1(-2 * rate)

        def step(y_re, y_im, re, im, spread, g_re, g_im, q, tau2):
            total, e_re, e_im = spread + tau2, y_re - re, y_im - im
            re, im = re + spread / total * e_re, im + spread / total * e_im
            term = -0.5 * (pt.log(2 * np.pi * total) + (e_re**2 + e_im**2) / total).sum()
            spread = (g_re**2 + g_im**2) * spread * tau2 / total + q
            return g_re * re - g_im * im, g_re * im + g_im * re, spread, term

        zero = pt.zeros_like(variance)
        *_, terms = pytensor.scan(
            step,
            [pt.as_tensor(waves.real), pt.as_tensor(waves.imag)],
            [zero, zero, variance, None],
            [g_re, g_im, q, p["tau2"]],
            return_updates=False,
        )
        pm.Potential("w", terms.sum())
    return model


def against_pymc(cases):
    rows = {}
    for build, shape in cases:
        data = ps.simulate(PAPER, shape, random_seed=1)["w"].values
        ours, theirs = (
            compiled(m, True) for m in (spectral_model(data, "stationary"), build(data))
        )
        np.testing.assert_allclose(np.hstack(ours()), np.hstack(theirs()), rtol=1e-6)
        fast, slow = seconds(ours), seconds(theirs, 5)
        row = {"theirs ms": 1e3 * slow, "ours ms": 1e3 * fast, "ratio": slow / fast}
        rows[f"{build.__name__} {shape}"] = row
    show("Logp and gradient, against plain PyMC under Numba. The values agree.", rows)


def main():
    against_r(SIZES)
    against_pymc([(mvnormal_model, (10, 11, 11)), (scan_model, (50, 63, 63))])
