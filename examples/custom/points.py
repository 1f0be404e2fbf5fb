"""Gaussian data at stations, with gaps and lasting offsets, predicted on a map."""

import common
import numpy as np
import pymc as pm

import pymc_spate as ps

TRUTH = {"rho0": 18.0, "sigma2": 2.0, "zeta": 0.25, "mu_x": 6.0, "tau2": 0.25}
STATIC = {"static_sd": 1.0, "static_range": 60.0, "station_sd": 0.5}


def main(argv=None):
    args, rng = common.options(argv, __doc__, "points"), np.random.default_rng(1)
    like = common.stations(rng, 50, 15)
    true = ps.SPDEAdvectionDiffusion.dist(**TRUTH, **STATIC, mean=10, like=like)
    data = common.simulate(true, like, 1).where(rng.random(like.shape) > 0.1)

    with pm.Model():
        theta = ps.default_parameters(data, static=True, rho1=0, mu_x=pm.Normal.dist(0, 10), mu_y=0)
        mean = pm.Normal("intercept", 0, 20)
        ps.SPDEAdvectionDiffusion("w", **theta, mean=mean, observed=data)
        idata = common.sample(args)
        last = ps.predict(idata, "w", times=14, grid=True, random_seed=1)

    for statistic, axis in zip(("mean", "sd"), common.panels(2), strict=True):
        ps.plots.plot_field(last, statistic, ax=axis).plot(data.x, data.y, "w.", markersize=3)
    common.save(args)
    return common.report(idata, TRUTH | STATIC)


if __name__ == "__main__":
    main()
