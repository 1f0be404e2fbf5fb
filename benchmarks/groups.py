"""How a fit's time grows with the levels of a random effect, on the same 6,000 rows.

python benchmarks/groups.py                                      # method="laplace", normal data
python benchmarks/groups.py --method mcmc --family poisson --rows 3000
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from measure import show

import pymc_spate as ps

FIELD = {"rho0": 0.06, "sigma2": 0.5, "zeta": 0.4, "rho1": 0.02, "mu_x": 0.03, "tau2": 0}
SD = 0.5


def survey(count, levels, family):
    """Return rows scattered over part of a field, in so many groups, and the groups' effects."""
    rng = np.random.default_rng(0)
    field = ps.simulate(FIELD, (10, 64, 64), 0)["xi"].values
    t, y, x = (rng.integers(size, size=count) for size in (10, 48, 48))
    rows = pd.DataFrame({"time": t, "x": x, "y": y}, dtype=float)
    rows[["x", "y"]] += rng.uniform(-0.1, 0.1, (count, 2))
    rows["group"] = rng.permutation(count) % max(levels, 1)
    effects = rng.normal(0, SD, levels) if levels else np.zeros(1)
    w = 0.6 * field[t, y, x] / field.std() + effects[rows["group"]]
    rows["value"] = rng.normal(w, 0.4) if family == "normal" else rng.poisson(np.exp(1 + w))
    data = ps.from_points(rows, time="time", x="x", y="y", value="value", covariates=["group"])
    return data, effects


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=6000)
    parser.add_argument("--levels", type=int, nargs="+", default=[0, 30, 300, 3000])
    parser.add_argument("--family", choices=["normal", "poisson"], default="normal")
    parser.add_argument("--method", choices=["laplace", "mcmc"], default="laplace")
    args = parser.parse_args()
    options = {"family": args.family, "method": args.method, "cores": 1, "random_seed": 1}
    options |= {"progressbar": False, "chains": 2, "draws": 100 if args.method == "mcmc" else 2000}
    warm_up = options | {"draws": 2, "tune": 2}
    with warnings.catch_warnings(action="ignore"):
        ps.fit(survey(300, 100, args.family)[0], formula="~ (1 | group)", **warm_up)

    rows = {}
    for levels in args.levels:
        data, effects = survey(args.rows, levels, args.family)
        began = time.perf_counter()
        fit = ps.fit(data, formula="~ (1 | group)" if levels else None, **options)
        rows[levels] = {"seconds": time.perf_counter() - began}
        rows[levels]["ratio"] = rows[levels]["seconds"] / rows[args.levels[0]]["seconds"]
        if levels:
            draws = fit.idata.posterior["sd_group"]
            rows[levels] |= {"sd": float(draws.mean()), "its sd": float(draws.std())}
            rows[levels]["true sd"] = effects.std()
    show("By number of levels. Target: 3,000 take at most three times as long as 30.", rows)


if __name__ == "__main__":
    main()
