"""A non-stationary field, whose standard deviation depends on a covariate."""

import common
import numpy as np
import pymc as pm

import pymc_spate as ps

TRUTH = {"range": 0.4, "sd": 1.0, "memory": 3.0, "slope": 0.6, "noise": 0.7}
GRID = {"shape": (12, 12, 12), "padding": 0.33}
HEIGHT = np.outer(np.cos(np.arange(12) / 8), np.sin(np.arange(12) / 3.5 - 1.5))


def main(argv=None):
    args = common.options(argv, __doc__, "nonstationary")
    theta = ps.natural_parameters(range=TRUTH["range"], sd=TRUTH["sd"], memory=TRUTH["memory"])
    signal = np.exp(TRUTH["slope"] * HEIGHT) * ps.SPDEAdvectionDiffusion.dist(**theta, **GRID)
    values = pm.draw(pm.Normal.dist(signal, TRUTH["noise"]), random_seed=4, mode="FAST_COMPILE")

    with pm.Model():
        priors = {name: pm.LogNormal(name, 0, 1) for name in ("range", "sd", "memory")}
        field = ps.SPDEAdvectionDiffusion("field", **ps.natural_parameters(**priors), **GRID)
        signal = pm.math.exp(pm.Normal("slope") * HEIGHT) * field
        pm.Normal("values", signal, pm.HalfNormal("noise"), observed=values)
        idata = common.sample(args)
        field = ps.predict(idata, "field", random_seed=1)

    for statistic, axis in zip(("mean", "sd"), common.panels(2), strict=True):
        ps.plots.plot_field(field[:, -1], statistic, ax=axis)
    common.save(args)
    return common.report(idata, TRUTH)


if __name__ == "__main__":
    main()
