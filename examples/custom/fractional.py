"""Another spectrum: fractional diffusion, where a wave decays at a power of its wavenumber."""

import common
import numpy as np
import pymc as pm

import pymc_spate as ps

TRUTH = {"zeta": 0.1, "kappa": 0.5, "power": 1.2, "forcing": 2.0, "drift": 0.5, "noise": 0.2}


def decay(k, p):
    return p["zeta"] + p["kappa"] * k ** p["power"]  # a power of 2 is ordinary diffusion


def arguments(p):
    def spectrum(kx, ky):
        k = np.hypot(kx, ky)
        return decay(k, p), p["drift"] * kx, p["forcing"] / (1 + k**2)

    return {"spectrum": spectrum, "tau2": p["noise"] ** 2, "spacing": (1.0, 1.0)}


def main(argv=None):
    args = common.options(argv, __doc__, "fractional")
    truth = ps.SpectralField.dist(**arguments(TRUTH), shape=(30, 24, 24))
    values = pm.draw(truth, random_seed=3, mode="FAST_COMPILE")

    with pm.Model():
        p = {name: pm.LogNormal(name, -1, 1.5) for name in ("zeta", "kappa", "forcing")}
        p["power"] = pm.Uniform("power", 0, 2)
        p["drift"] = pm.Normal("drift", 0, 1)
        p["noise"] = pm.HalfNormal("noise", 1)
        ps.SpectralField("w", **arguments(p), observed=values)
        idata = common.sample(args)

    k = np.linspace(0, np.pi, 50)
    draws = {name: idata.posterior[name].values.reshape(-1, 1) for name in TRUTH}
    axis = common.panels(1)
    axis.fill_between(k, *np.quantile(decay(k, draws), [0.025, 0.975], axis=0), alpha=0.4)
    axis.plot(k, decay(k, TRUTH), "k--")
    axis.set(xlabel="Wavenumber (radians a cell)", ylabel="Decay rate (1 / step)")
    axis.legend(["95% interval", "Truth"])
    common.save(args)
    return common.report(idata, TRUTH)


if __name__ == "__main__":
    main()
