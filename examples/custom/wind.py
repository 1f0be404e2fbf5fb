"""Drift driven by wind that changes at every step, and a forecast under the coming wind."""

import common
import numpy as np
import pymc as pm

import pymc_spate as ps

TRUTH = {"range": 0.25, "sd": 1.0, "memory": 10.0, "coupling": 0.7, "noise": 0.3}
ANGLE = np.linspace(0, 1.5 * np.pi, 22)


def drift(p, steps):
    speed = p["coupling"] / 12  # the wind blows a twelfth of the map a step
    return {"mu_x": speed * np.cos(ANGLE[steps]), "mu_y": speed * np.sin(ANGLE[steps])}


def process(p, steps):
    theta = ps.natural_parameters(range=p["range"], sd=p["sd"], memory=p["memory"])
    return theta | drift(p, steps) | {"tau2": p["noise"] ** 2}


def main(argv=None):
    args = common.options(argv, __doc__, "wind")
    true = ps.SPDEAdvectionDiffusion.dist(**process(TRUTH, np.s_[:]), shape=(23, 24, 24))
    values = pm.draw(true, random_seed=2, mode="FAST_COMPILE")

    with pm.Model():
        p = {name: pm.LogNormal(name, 0, 1.5) for name in ("range", "sd", "memory", "noise")}
        p["coupling"] = pm.Beta("coupling", 2, 2)
        ps.SPDEAdvectionDiffusion("w", **process(p, np.s_[:19]), observed=values[:20])
        idata = common.sample(args)
        ahead = ps.predict(idata, "w", 3, **drift(p, np.s_[19:]), random_seed=2)

    (left, right), style = common.panels(2), {"vmin": -3, "vmax": 3}
    ps.plots.plot_field(ahead[:, -1], ax=left, **style)
    ps.explore.plot_maps(
        ahead[:, -1].mean("draw").copy(data=values[-1]).rename("what came"), ax=right, **style
    )
    common.save(args)
    return common.report(idata, TRUTH)


if __name__ == "__main__":
    main()
