"""Gaussian data at scattered points, with the field and the response predicted on a grid."""

import common
import numpy as np
import pymc as pm

import pymc_spate as ps

TRUTH = {"range": 50.0, "sd": 2.0, "memory": 4.0, "mu_x": 6.0, "noise": 0.5, "intercept": 10.0}


def main(argv=None):
    args = common.options(argv, __doc__, "points")
    rng = np.random.default_rng(1)
    x, y = rng.uniform(0, 100, (2, 50))
    domain = ps.Domain.from_points(x, y, cells=20)
    grid = {"shape": domain.shape, "spacing": domain.spacing, "n_modes": 37}

    true = ps.natural_parameters(**{k: TRUTH[k] for k in ("range", "sd", "memory")}, **grid)
    field = ps.SPDEAdvectionDiffusion.dist(**true, mu_x=TRUTH["mu_x"], shape=(15, *domain.shape))
    field = pm.draw(field, random_seed=1, mode="FAST_COMPILE")
    values = TRUTH["intercept"] + rng.normal(domain.at(field, x, y), TRUTH["noise"])
    values[rng.random(values.shape) < 0.1] = np.nan

    with pm.Model():
        process = ps.natural_parameters(
            range=pm.LogNormal("range", np.log(40), 0.7),
            sd=pm.HalfNormal("sd", 5),
            memory=pm.LogNormal("memory", np.log(3), 1),
            **grid,
        )
        ps.SPDEStations(
            "w",
            x=x,
            y=y,
            domain=domain,
            **process,
            mu_x=pm.Normal("mu_x", 0, 10),
            tau2=pm.HalfNormal("noise", 2) ** 2,
            mean=pm.Normal("intercept", 0, 20),
            observed=values,
        )
        idata = common.sample(args, draws=600)
        posterior = ps.sample_field(idata, "w", random_seed=1).posterior

    last = domain.crop(posterior["w_field"][:, :, -1]) + posterior["intercept"]
    response = last + posterior["noise"] * last.copy(data=rng.standard_normal(last.shape))
    panels = {
        "Truth at the last time": TRUTH["intercept"] + domain.crop(field[-1]),
        "Posterior mean": last.mean(("chain", "draw")),
        "Sd of the field": last.std(("chain", "draw")),
        "Sd of a new response": response.std(("chain", "draw")),
    }
    figure, axes = common.maps(domain, panels, shared=2)
    axes[2].plot(x, y, "w.", markersize=3)
    common.save(figure, args)
    return common.report(idata, TRUTH)


if __name__ == "__main__":
    main()
