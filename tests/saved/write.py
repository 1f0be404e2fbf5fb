"""Write the small fits that every later release must open: run once under each PyMC version.

Files that exist are kept, since their worth is that an earlier release wrote them. Those of
`surveys` are of format 7, but for `tempered` and `formulaic`, of format 8. The others are of format
1, from commit ae4a8f2. For a new format, add cases under new names.
"""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_spate as ps

TRUTH = {"rho0": 0.2, "sigma2": 0.7, "zeta": 0.3, "rho1": 0.07, "mu_x": 0.1, "tau2": 0.05}


def cases():
    field = ps.simulate(TRUTH, (6, 6, 7), 0)["w"].rename("rain").assign_attrs(units="mm")
    field["time"] = pd.date_range("2020-01-01", periods=6)
    field[2, 1:3, 2:4] = np.nan
    drift = pm.TruncatedNormal.dist(0, 1, lower=-0.4, upper=0.4)
    options = {"covariates": {"east": field["x"]}, "family": "tobit", "padding": 0.3}
    options["priors"] = {"zeta": pm.Gamma.dist(2, 4), "mu_x": drift}
    yield "grid", field.clip(min=0).isel(y=slice(None, None, -1)), options

    stations = field.isel(
        x=("station", [0, 1, 2, 3, 4, 5, 6]), y=("station", [0, 4, 2, 5, 1, 3, 0])
    )
    where = {"lon": 10 + stations["x"].variable, "lat": 50 + stations["y"].variable}
    stations = stations.drop_vars(["x", "y"]).assign_coords(where | {"station": list("abcdefg")})
    yield "stations", stations, {"n_modes": 9}

    options = {"family": "tobit", "n_modes": 9, "intercept": False, "covariates": ["lat"]}
    yield "tobit", stations.clip(min=0) ** 2, options


def awkward():
    """Return fits that format 1 was written for, though its own release could not open them."""
    for suffix, year in ((".nc", 1600), (".zarr", 2300)):
        data = ps.simulate(TRUTH, (4, 4, 5), 0)["w"].rename("rain%2Fday")
        data["time"] = np.datetime64(f"{year}-01-01", "s") + np.arange(4) * np.timedelta64(1, "D")
        data.coords["height above ground"] = ((), 2.0, {"_Encoding": "utf-8"})
        data.coords["land"] = ("x", data["x"].values > 0.3, data["x"].attrs)
        yield f"awkward{suffix}", data.assign_attrs(dtype="bool")


def write_awkward(folder):
    quick = {"padding": 0, "draws": 5, "tune": 5, "chains": 1, "random_seed": 0}
    for name, data in awkward():
        if not (folder / f"{name}.zip").exists():
            with tempfile.TemporaryDirectory() as scratch:
                ps.fit(data, **quick).save(Path(scratch) / name)
                shutil.make_archive(folder / name, "zip", scratch)
    if not (folder / "cut-prior.nc").exists():  # that release cut this prior off at 2.566
        priors = {"alpha": pm.VonMises.dist(np.pi, 20)}
        data = ps.simulate(TRUTH, (4, 4, 5), 0)["w"]
        ps.fit(data, priors=priors, **quick).save(folder / "cut-prior.nc")


def read_otherwise():
    """Return data that format 1's release read otherwise than later ones do, with the options."""
    field = ps.simulate(TRUTH, (5, 4, 5), 0)["w"]
    options = {"intercept": False, "padding": 0.5, "chains": 1, "random_seed": 0}
    options["fixed"] = TRUTH | {"gamma": 1, "alpha": 0, "mu_y": 1, "rho0": 2, "sigma2": 100}
    coords = {"time": [20200130, 20200131, 20200201, 20200202, 20200203], "y": range(4)}
    coords |= {"x": range(5), "lat": ("y", [53.0, 52, 51, 50]), "lon": ("x", np.arange(5.0))}
    packed = (10 * field).round().assign_coords(coords).assign_attrs(scale_factor=0.1)
    packed["x"].attrs = packed["y"].attrs = {}
    yield "undecoded", packed, options

    places = {"lon": ("x", [0.0, 30, 10, 20, 5]), "lat": ("x", [35.0, 45, 70, 60, 50])}
    wide = field[:, 0].drop_vars(["x", "y"]).assign_coords(places).rename(x="station")
    fixed = options["fixed"] | {"rho0": 900, "mu_x": 300, "sigma2": 1}
    yield (
        "wide",
        wide.assign_coords(time=[2003, 2004, 2005, 2007, 2009]),
        options | {"fixed": fixed},
    )


def write_read_otherwise(folder):
    for name, data, options in read_otherwise():
        if not (path := folder / f"{name}.nc").exists():
            fit = ps.fit(data, draws=2, checkpoint=path, **options)
            draws = fit.predict(steps=1, kind="latent", draws=400, random_seed=0)
            moments = {"mean": draws.mean("draw"), "sd": draws.std("draw"), "time": draws["time"]}
            expected = {key: value.round(4).values.tolist() for key, value in moments.items()}
            path.with_suffix(".json").write_text(json.dumps(expected) + "\n")


def surveys():
    """Return the options of fits with a formula, an offset and a log link, and their data."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.uniform(0, 1, (60, 4)), columns=["x", "y", "depth", "effort"])
    rows = rows.assign(year=np.arange(60) % 3, gear=rng.choice(["a", "b"], 60))
    rows["catch"] = rng.poisson(np.exp(rows.depth + rows.effort)) * rng.gamma(3, size=60)
    extra = ["depth", "effort", "gear"]
    data = ps.from_points(rows, time="year", x="x", y="y", value="catch", covariates=extra)
    options = {"formula": "~ cr(depth, df=2) + gear + (1 | year)", "offset": "effort"}
    yield "tweedie", data, options | {"family": "tweedie"}
    yield "hurdle", data, options | {"family": "hurdle_gamma", "hurdle": "separate"}
    yield "tempered", data, options | {"family": "tweedie", "link": "auto"}
    # Each of these terms meant something else before format 9.
    formula = "~ bs(depth, knots=[0.6, 0.3]) + x:I(y > 0.5) + effort %in% gear + (1 | year)"
    yield "formulaic", data, {"formula": formula}


def write_surveys(folder):
    for name, data, options in surveys():
        if not (path := folder / f"{name}.nc").exists():
            fit = ps.fit(data, draws=10, tune=40, chains=1, random_seed=0, **options)
            fit.save(path)
            draws = fit.predict(rows=data[:8], kind="latent", draws=400, random_seed=0)
            moments = {"mean": draws.mean("draw"), "sd": draws.std("draw")}
            expected = {key: value.round(4).values.tolist() for key, value in moments.items()}
            expected["means"] = fit.summary()["mean"].to_dict()
            path.with_suffix(".json").write_text(json.dumps(expected) + "\n")


def main():
    write_surveys(Path(__file__).parent)
    write_read_otherwise(Path(__file__).parent)
    write_awkward(Path(__file__).parent)
    for name, data, options in cases():
        path = Path(__file__).with_name(f"{name}-pymc{pm.__version__[0]}.nc")
        if path.exists():
            continue
        fit = ps.fit(data, draws=20, chains=2, cores=1, random_seed=0, **options)
        fit.save(path)
        request = {"steps": 1, "kind": "latent", "draws": 200, "random_seed": 0}
        draws, priors = fit.predict(**request), options.get("priors", {})
        expected = {
            "means": fit.summary()["mean"].to_dict(),
            "request": request,
            "sizes": dict(draws.sizes),
            "mean": draws.mean("draw").round(4).values.tolist(),
            "sd": draws.std("draw").round(4).values.tolist(),
            "log_priors": {key: float(pm.logp(dist, 0.3).eval()) for key, dist in priors.items()},
        }
        path.with_suffix(".json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
