"""A covariate measured at other places than the response. Each has a field, in one joint model."""

import common
import numpy as np
import pymc as pm

import pymc_spate as ps

TRUTH = {"range": 60.0, "memory": 3.0, "sd": 1.0, "sd_rest": 0.6, "beta": 0.8, "noise": 0.6}
GAUGES, PLOTS = np.s_[:, :40], np.s_[:, 40:]


def joint_model(p, like, measured=None, response=None):
    theta = {"range": p["range"], "memory": p["memory"], "n_modes": 49}
    covariate, rest = (
        ps.SPDEAdvectionDiffusion(
            name, **ps.natural_parameters(**theta, sd=sd), like=like, padding=0.5
        )
        for name, sd in (("covariate", p["sd"]), ("rest", p["sd_rest"]))
    )
    pm.Normal("measured", covariate[GAUGES], p["noise"], observed=measured)
    pm.Normal("response", (p["beta"] * covariate + rest)[PLOTS], p["noise"], observed=response)


def main(argv=None):
    args = common.options(argv, __doc__, "misaligned")
    like = common.stations(np.random.default_rng(5), 80, 10)
    with pm.Model() as true:
        joint_model(TRUTH, like)
    data = pm.draw([true["measured"], true["response"]], random_seed=5, mode="FAST_COMPILE")

    with pm.Model():
        p = {name: pm.HalfNormal(name, 2) for name in ("sd", "sd_rest", "noise")}
        p |= {"range": pm.LogNormal("range", 4, 0.5), "memory": pm.LogNormal("memory", 1, 0.7)}
        joint_model(p | {"beta": pm.Normal("beta", 0, 2)}, like, *data)
        idata = common.sample(args)
        last = ps.predict(idata, "covariate", times=9, grid=True, random_seed=1)

    for statistic, axis in zip(("mean", "sd"), common.panels(2), strict=True):
        ps.plots.plot_field(last, statistic, ax=axis).plot(like[GAUGES].x, like[GAUGES].y, "w.")
    common.save(args)
    return common.report(idata, TRUTH)


if __name__ == "__main__":
    main()
