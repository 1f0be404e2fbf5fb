"""A non-stationary field, whose standard deviation depends on a covariate."""

import common
import numpy as np
import pymc as pm

import pymc_spate as ps

TRUTH = {"range": 5.0, "sd": 1.0, "memory": 3.0, "slope": 0.6, "noise": 0.7, "intercept": 2.0}


def main(argv=None):
    args = common.options(argv, __doc__, "nonstationary")
    n_times, (rows, columns) = 12, np.indices((12, 12))
    height = np.sin(columns / 3.5 - 1.5) * np.cos(rows / 8)
    domain = ps.Domain.from_grid(np.broadcast_to(height, (n_times, 12, 12)), padding=0.33)
    grid, shape = {"shape": domain.shape, "spacing": (1.0, 1.0)}, (n_times, *domain.shape)

    true = ps.natural_parameters(**{k: TRUTH[k] for k in ("range", "sd", "memory")}, **grid)
    field = pm.draw(ps.SPDEAdvectionDiffusion.dist(**true, shape=shape), 1, 4, mode="FAST_COMPILE")
    signal = np.exp(TRUTH["slope"] * height) * domain.crop(field)
    values = np.random.default_rng(4).normal(TRUTH["intercept"] + signal, TRUTH["noise"])

    with pm.Model():
        process = ps.natural_parameters(
            range=pm.LogNormal("range", np.log(4), 0.5),
            sd=pm.HalfNormal("sd", 2),
            memory=pm.LogNormal("memory", np.log(3), 1),
            **grid,
        )
        field = ps.SPDEAdvectionDiffusion("field", **process, noise_hint=0.7, shape=shape)
        scale = pm.math.exp(pm.Normal("slope", 0, 1) * height)
        mu = pm.Normal("intercept", 0, 5) + scale * domain.crop(field)
        pm.Normal("values", mu, pm.HalfNormal("noise", 1), observed=values)
        idata = common.sample(args, var_names=list(TRUTH))  # the field is left out of the trace

    sd, slope = (idata.posterior[name].values.reshape(-1, 1, 1) for name in ("sd", "slope"))
    panels = {
        "True sd of the signal": TRUTH["sd"] * np.exp(TRUTH["slope"] * height),
        "Posterior mean": (sd * np.exp(slope * height)).mean(axis=0),
        "Last frame of data": values[-1],
    }
    common.save(common.maps(domain, panels, shared=2)[0], args)
    return common.report(idata, TRUTH)


if __name__ == "__main__":
    main()
