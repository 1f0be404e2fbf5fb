"""Any layout, order, spelling or unit of one data set gives the same array, or a named error."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import SEEDED, assert_read_alike, kriged, weather

import pymc_spate as ps

GRID = weather((6, 4, 5)).round(2)
GRID[2, 1, 3] = np.nan
DATES = ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%B %d, %Y"]
DATES += ["%d%m%Y", "%y%m%d", "%Y%j", "%d-%b-%y", "%Y-%j"]
CLOCKS = ["", " %H:%M", "T%H:%M:%S", " %I:%M %p", " %H%M"]
ZONES = {"": 0, "Z": 0, " UTC+1": 60, " GMT-0330": -210, "+05:45": 345}


def pick(rng, choices):
    return list(choices)[rng.integers(len(choices))]


def spelled(times, rng):
    """Return dates as text, in one random way."""
    date, clock = pick(rng, DATES), pick(rng, CLOCKS)
    zone = pick(rng, ZONES) if clock else ""
    return (times + pd.Timedelta(minutes=ZONES[zone])).strftime(date + clock + zone)


def restyled(data, rng):
    """Return a grid under other names, in another order, and wrapped or packed."""
    if rng.random() < 0.5:
        data = data.assign_coords(lon=data.lon % 360)
    data = data.isel({dim: rng.permutation(size) for dim, size in data.sizes.items()})
    zoned = data.indexes["time"].tz_localize("UTC").tz_convert("America/Lima")
    digits = data.time.dt.strftime("%Y%m%d").values.astype(int)
    data = data.assign_coords(time=pick(rng, [data.time, zoned, zoned.astype(str), digits]))
    if rng.random() < 0.5:
        packed = ((data - 3) * 100).round().fillna(-1).astype("i2")
        data = packed.assign_attrs(data.attrs, scale_factor=0.01, add_offset=3.0, _FillValue=-1)
    marked = {"lat": {"units": "degrees_north"}, "lon": {"standard_name": "longitude"}}
    data = pick(
        rng,
        [
            data.rename(lat="Latitude", lon="LONGITUDE", time="date"),
            data.swap_dims(lat="y", lon="x"),
            data.assign_coords({n: data[n].assign_attrs(a) for n, a in marked.items()}).rename(
                lat="i", lon="j"
            ),
        ],
    )
    data = data.expand_dims(level=[1]) if rng.random() < 0.5 else data
    data = data.transpose(*rng.permutation(data.dims).tolist())
    return data.to_dataset() if rng.random() < 0.3 else data


@pytest.fixture(scope="module")
def fit():
    return kriged(GRID)


@pytest.mark.parametrize("seed", range(25))
def test_grids(seed, fit):
    rng = np.random.default_rng(seed)
    assert_read_alike(restyled(GRID, rng), GRID)
    unit, size = pick(rng, [("mm", 1), ("cm", 10), ("metres", 1000), ("kg m-2", 1), ("in", 25.4)])
    frames = restyled(GRID.assign_attrs(units=unit), rng)
    nowcast = fit.predict(1, data=frames, **SEEDED).transpose("draw", "time", "lat", "lon")
    expected = fit.predict(1, data=(GRID * size).assign_attrs(units="mm"), **SEEDED)
    nowcast = nowcast.assign_coords(lon=(nowcast.lon + 180) % 360 - 180)
    assert_allclose(nowcast.reindex_like(expected), expected, atol=1e-8 * size)


def saved(table, path, rng):
    """Return a table with its rows and columns shuffled, as itself or as a file in any dialect."""
    table = table.iloc[rng.permutation(len(table)), rng.permutation(table.shape[1])]
    if rng.random() < 0.25:
        return table
    separator = pick(rng, ",;\t|")
    style = {"sep": separator, "decimal": pick(rng, "." if separator == "," else ".,")}
    style |= {"quoting": pick(rng, [0, 1]), "na_rep": pick(rng, ["", "NA", "nan"])}
    text = table.to_csv(index=False, lineterminator=pick(rng, ["\n", "\r\n"]), **style)
    title = pick(rng, ["", "Rain, as measured\n\n"])
    path.write_bytes((title + text).encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16"])))
    return path


@pytest.mark.parametrize("seed", range(12))
def test_tables(seed, tmp_path):
    rng, stations = np.random.default_rng(seed), GRID.stack(site=("lat", "lon"))
    names, places = [f"s{i:02}" for i in range(20)], {"x": "lon", "y": "lat", "station": "id"}
    sites = pd.DataFrame({"id": names, "lon": stations.lon.values, "lat": stations.lat.values})
    read = 0
    for _ in range(4):
        dates = spelled(GRID.indexes["time"], rng)
        wide = pd.DataFrame(stations.values, pd.Index(dates, name="day"), names)
        long = wide.reset_index().melt("day", var_name="id", value_name="w").merge(sites)
        by_time = sites.join(wide.T, on="id")
        for reader, tables, options in (
            (ps.from_long, [long], {"time": "day", "value": "w"}),
            (ps.from_time_wide, [by_time], {}),
            (ps.from_space_wide, [wide.reset_index(), sites], {"time": "day"}),
        ):
            sources = [saved(table, tmp_path / f"{i}.csv", rng) for i, table in enumerate(tables)]
            try:
                data = reader(*sources, **places, **options)
            except ValueError as error:
                assert "time_format=" in str(error)
                continue
            read += 1
            assert_array_equal(data, stations)
            assert_array_equal(data["time"], GRID["time"])
            assert_array_equal(data["lon"], sites["lon"])
    assert read


@pytest.mark.filterwarnings("ignore::pymc_spate.DataWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_stray_character_in_a_note_loses_no_row(seed, tmp_path):
    rng, path = np.random.default_rng(seed), tmp_path / "t.csv"
    table = GRID.to_dataframe().reset_index().dropna().astype(str)
    for _ in range(15):
        notes = rng.choice(
            ['"', '""', 'a"', '"b', "'", "\\", "#", "ok"], len(table), p=[0.01] * 7 + [0.93]
        )
        noted = table.assign(note=notes)[rng.permutation([*table, "note"])]
        path.write_text("\n".join(",".join(row) for row in (noted.columns, *noted.values)))
        data = ps.from_long(path, time="time", x="lon", y="lat", value="w", grid=True)
        assert_array_equal(data, GRID.sortby("lat"))
