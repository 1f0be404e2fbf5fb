"""A covariate measured at other places than the response. Each has a field, in one joint model."""

import common
import numpy as np
import pymc as pm

import pymc_spate as ps

TRUTH = {"range": 60.0, "memory": 3.0, "sd_covariate": 1.0, "sd_rest": 0.6, "beta": 0.8}
TRUTH |= {"intercept": 1.0, "noise_covariate": 0.6, "noise_response": 0.7}


def main(argv=None):
    args = common.options(argv, __doc__, "misaligned")
    rng = np.random.default_rng(5)
    gauges, plots = rng.uniform(0, 100, (2, 2, 40))
    domain = ps.Domain.from_points(*np.hstack([gauges, plots]), cells=8)
    shape = (2, 10, *domain.shape)  # a batch of two fields, which share a range and a memory

    def process(p):
        sd = pm.math.stack([p["sd_covariate"], p["sd_rest"]])
        return ps.natural_parameters(
            range=p["range"], sd=sd, memory=p["memory"], shape=shape, spacing=domain.spacing
        )

    def means(fields, p):
        response = p["intercept"] + domain.at(p["beta"] * fields[0] + fields[1], *plots)
        return {"covariate": domain.at(fields[0], *gauges), "response": response}

    true = ps.SPDEAdvectionDiffusion.dist(**process(TRUTH), shape=shape)
    true = pm.draw(true, random_seed=5, mode="FAST_COMPILE")
    data = {name: rng.normal(mu, TRUTH[f"noise_{name}"]) for name, mu in means(true, TRUTH).items()}

    with pm.Model():
        p = {name: pm.HalfNormal(name, 2) for name in TRUTH if name.startswith(("sd", "noise"))}
        p["range"] = pm.LogNormal("range", np.log(50), 0.5)
        p["memory"] = pm.LogNormal("memory", np.log(3), 0.7)
        p["beta"], p["intercept"] = pm.Normal("beta", 0, 2), pm.Normal("intercept", 0, 5)
        fields = ps.SPDEAdvectionDiffusion("fields", **process(p), noise_hint=1.5, shape=shape)
        for name, mu in means(fields, p).items():
            pm.Normal(name, mu, p[f"noise_{name}"], observed=data[name])
        idata = common.sample(args)

    last = domain.crop(idata.posterior["fields"][:, :, 0, -1])
    panels = {
        "True covariate at the last time": domain.crop(true[0, -1]),
        "Posterior mean": last.mean(("chain", "draw")),
        "Posterior sd": last.std(("chain", "draw")),
    }
    figure, axes = common.maps(domain, panels, shared=2)
    axes[2].plot(*gauges, "w.", label="covariate measured")
    axes[2].plot(*plots, "rx", markersize=4, label="response measured")
    figure.legend(loc="outside lower right", ncols=2, facecolor="lightgrey")
    common.save(figure, args)
    return common.report(idata, TRUTH)


if __name__ == "__main__":
    main()
