"""Drift driven by wind that changes at every step, and a forecast under the coming wind."""

import common
import numpy as np
import pymc as pm

import pymc_spate as ps

TRUTH = {"range": 6.0, "sd": 1.0, "memory": 10.0, "coupling": 0.7, "noise": 0.3}


def main(argv=None):
    args = common.options(argv, __doc__, "wind")
    n_past, n_ahead, grid = 20, 3, {"shape": (24, 24), "spacing": (1.0, 1.0)}
    angle = np.linspace(0, 1.5 * np.pi, n_past + n_ahead - 1)
    u, v = 2 * np.cos(angle), 2 * np.sin(angle)  # cells a step; a value for each step

    true = ps.natural_parameters(**{k: TRUTH[k] for k in ("range", "sd", "memory")}, **grid)
    drift = {"mu_x": TRUTH["coupling"] * u, "mu_y": TRUTH["coupling"] * v}
    field = ps.SPDEAdvectionDiffusion.dist(**true, **drift, shape=(n_past + n_ahead, 24, 24))
    field = pm.draw(field, random_seed=2, mode="FAST_COMPILE")
    values = np.random.default_rng(2).normal(field[:n_past], TRUTH["noise"])

    with pm.Model():
        process = ps.natural_parameters(
            range=pm.LogNormal("range", np.log(5), 0.7),
            sd=pm.HalfNormal("sd", 3),
            memory=pm.LogNormal("memory", np.log(5), 1),
            **grid,
        )
        coupling = pm.Beta("coupling", 2, 2)
        ps.SPDEAdvectionDiffusion(
            "w",
            **process,
            mu_x=coupling * u[: n_past - 1],
            mu_y=coupling * v[: n_past - 1],
            tau2=pm.HalfNormal("noise", 1) ** 2,
            observed=values,
        )
        idata = common.sample(args)
        share = idata.posterior["coupling"].values[..., None]
        coming = {"mu_x": share * u[-n_ahead:], "mu_y": share * v[-n_ahead:]}
        forecast = ps.forecast_field(idata, "w", n_ahead, **coming, random_seed=2)

    panels = {
        "Last data": values[-1],
        f"Forecast, {n_ahead} steps on": forecast.sel(step=n_ahead).mean(("chain", "draw")),
        "What came": field[-1],
    }
    figure, axes = common.maps(ps.Domain.from_grid(values, padding=0), panels, shared=3)
    travel = TRUTH["coupling"] * np.array([u[-n_ahead:].sum(), v[-n_ahead:].sum()]) / 24
    axes[0].arrow(0.5, 0.5, *travel, width=0.012, color="white", length_includes_head=True)
    common.save(figure, args)
    return common.report(idata, TRUTH)


if __name__ == "__main__":
    main()
