"""Whatever names, attributes and times `fit` accepts, its file holds."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense import PARAMS

import pymc_spate as ps

pytestmark = pytest.mark.filterwarnings("ignore::pymc_spate.DomainWarning")
NAMES = ["height above ground", "a%2Fb", "a/b", "a/%2F", "", " ", ".", "..", "zarr.json", "_hidden"]
NAMES += ["__meta", "température", "雨", "tab\there", "nul\0", "\udc80", "back\\slash", "long" * 90]
NAMES += ["observed", "values", "chain", "covariate", "posterior", "name__1", "NAME", 7, ("a", 1)]
KEYS = ["dtype", "_Encoding", "NAME", "CLASS", "DIMENSION_LIST", "_Netcdf4Dimid", "_FillValue"]
KEYS += ["_Unsigned", "scale_factor", "add_offset", "missing_value", "coordinates", "calendar"]
KEYS += ["bounds", "grid_mapping", "_ARRAY_DIMENSIONS", "pymc_spate_time_type", "pymc_spate_attrs"]
KEYS += ["a/b", "", "long_name", "comment", "é", "nul\0", "k" * 300]
VALUES = ["bool", "utf-8", "true", "", "two\nlines", "nul\0", "\udc80", "days since 2000-01-01"]
VALUES += [True, None, 3, 2**63, 2**80, -1.5, np.nan, np.inf, np.float32(0.1), np.int8(2), [], [1]]
VALUES += [["a", "b"], {"a": 1}, np.arange(3), np.eye(2), np.arange(20_000.0), "x" * 70_000]
STEPS = np.array([0, 1, 2, 4])
TIMES = [
    STEPS,
    STEPS.astype("f4") / 2,
    pd.to_timedelta(STEPS, unit="h"),
    STEPS * np.timedelta64(10**10, "s"),
]
TIMES += [
    np.datetime64(start, unit) + STEPS * np.timedelta64(step, unit)
    for start, unit, step in [
        ("1600-01-01", "s", 86400),
        ("2300-01-01", "s", 3600),
        ("0001-01-01", "ms", 500),
        ("1582-10-03", "us", 86400 * 10**6),
        ("2020-02-29T00:00:00.000000001", "ns", 10**9),
    ]
]
TIMES += [
    xr.date_range("0850-01-01", periods=4, freq="MS", calendar=calendar, use_cftime=True)
    for calendar in ("noleap", "360_day", "standard")
]
# Coordinates of three entries.
LABELS = [[True, False, True], ["a", "é", ""], [b"a", b"bc", b""], ["nul\0x", "\udc80", "a"]]
LABELS += [np.array([1, "1", None], dtype=object), np.array([1j, 2, 3]), np.ones(3, "f2") / 3]
LABELS += [
    np.array([0, 1, 2], "i1"),
    np.array([0, 1, 2**64 - 1], "u8"),
    np.array(list("abc"), object),
]
LABELS += [
    np.array(["1500-01-01", "NaT", "3000-01-01"], "M8[s]"),
    np.array([1, "NaT", 3], "m8[ns]"),
]


def awkward(seed):
    """Return data and covariates. Over the seeds, every entry of each list has its turn."""
    rng = np.random.default_rng(seed)

    def attrs():
        keys = [KEYS[seed % len(KEYS)], *rng.choice(np.array(KEYS, object), 3)]
        turns = [seed, *rng.integers(len(VALUES), size=3)]
        return {key: VALUES[i % len(VALUES)] for key, i in zip(keys, turns, strict=True)}

    name, scalar, along, station = (NAMES[(seed + 7 * i) % len(NAMES)] for i in range(4))
    data = ps.simulate(PARAMS, (4, 3, 3), seed)["w"].assign_attrs(attrs())
    data["time"] = ("time", TIMES[seed % len(TIMES)], attrs())
    label = np.asarray(LABELS[seed % len(LABELS)])
    data = data.assign_coords({scalar: ((), label[0], attrs()), along: ("x", label, attrs())})
    if seed % 3 == 1:
        data = data.stack(station=("y", "x"))
    elif seed % 3 == 2:
        data = data.stack(station=("y", "x")).reset_index("station")
        data = data.rename(station=station) if isinstance(station, str) else data
    data.name = name
    covariate = data.copy(data=rng.normal(size=data.shape)).assign_attrs(attrs())
    return data, {str(station).replace("\udc80", "?"): covariate}


@pytest.mark.parametrize("seed", range(len(NAMES)))
def test_any_fit_saves_checkpoints_and_opens(seed, tmp_path):
    data, covariates = awkward(seed)
    options = {"fixed": PARAMS, "padding": 0, "n_modes": 5, "tune": 1, "chains": 1}
    options |= {"random_seed": 0, "progressbar": False, "checkpoint": tmp_path / "run.nc"}
    with pytest.warns(ps.ConvergenceWarning):
        ps.fit(data, covariates, draws=1, **options)
        fit = ps.fit(data, covariates, draws=2, **options)
    paths = [tmp_path / "run.nc"]
    if seed % 2:
        pytest.importorskip("zarr")
        fit.save(tmp_path / "fit.zarr")
        paths.append(tmp_path / "fit.zarr")
    for loaded in map(ps.load, paths):
        xr.testing.assert_identical(loaded.data, fit.data)
        assert loaded.data["time"].dtype == data["time"].dtype
        assert loaded.summary().index.equals(fit.summary().index)
        xr.testing.assert_identical(*(f.predict(draws=2, random_seed=0) for f in (fit, loaded)))


@pytest.mark.parametrize("year", [1600, 2300])
def test_forecasts_far_from_the_present_have_their_dates(year):
    days = np.datetime64(f"{year}-01-01", "s") + np.arange(6) * np.timedelta64(1, "D")
    data = ps.simulate(PARAMS, (4, 3, 3), 0)["w"].assign_coords(time=days[:4])
    fit = ps.fit(data, fixed=PARAMS, intercept=False, padding=0, draws=1, progressbar=False)
    for request in ({"steps": 2}, {"times": days[4:]}, {"times": [str(day) for day in days[4:]]}):
        np.testing.assert_array_equal(fit.predict(draws=1, **request)["time"], days[4:])
