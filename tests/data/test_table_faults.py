"""Tables that invite a wrong guess: each is read rightly, or its cell and the fix are named."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from samples import LONG, rows, stamps

import pymc_spate as ps

pytestmark = pytest.mark.filterwarnings("error::pymc_spate.DataWarning")
DAYS = ["2020-01-01", "2020-01-02", "2020-01-03"]


def times_of(columns, **options):
    columns = columns if isinstance(columns, dict) else {"date": columns}
    return stamps(ps.from_long(rows(**columns), **LONG | {"time": [*columns]}, **options)["time"])


def from_text(tmp_path, lines, **options):
    (tmp_path / "t.csv").write_text("\n".join(lines) + "\n")
    return ps.from_long(tmp_path / "t.csv", **LONG, **options)


def with_notes(notes, position):
    table = rows(DAYS).astype(str)
    table.insert(position, "note", [notes.get(i, "ok") for i in table.index])
    return [",".join(row) for row in (table.columns, *table.values)]


@pytest.mark.parametrize("position", [0, 2, 4])
@pytest.mark.parametrize(
    "notes",
    [
        {3: '"'},
        {3: '"', 4: '"', 9: '"'},
        {11: '"open'},
        {2: '"open', 7: 'shut"'},
        {2: '5" of snow', 5: '"wet, windy"', 6: '"'},
        {2: '"two\nlines, and a comma"', 3: '"three\n\nlines"'},
    ],
)
def test_no_row_is_lost_to_a_quote(tmp_path, notes, position):
    got = from_text(tmp_path, with_notes(notes, position))
    xr.testing.assert_identical(got, ps.from_long(rows(DAYS), **LONG))


def test_a_quote_that_takes_in_rows_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"Line 4 .* opens a quote"):
        from_text(tmp_path, with_notes({2: '"two\nlines', 7: 'shut"'}, 4))


def test_a_ditto_mark_is_no_station():
    table = rows(DAYS[:1]).assign(site=["a", '"', "b", "c"])
    with pytest.raises(ValueError, match="ditto mark in row 1 "):
        ps.from_long(table, **LONG, station="site")


def test_a_row_of_units(tmp_path):
    lines = with_notes({}, 4)
    data = from_text(tmp_path, [lines[0], "UTC,degrees_east,degrees_north,degree_C,", *lines[1:]])
    assert (data.count(), data.attrs) == (12, {"units": "degree_C"})


def with_cells(*cells, **options):
    table = rows(DAYS).astype({"v": object})
    table.loc[2 : 1 + len(cells), "v"] = cells
    return ps.from_long(table, **LONG, **options)


def test_codes_beside_the_declared_ones():
    with pytest.warns(ps.DataWarning, match=r"'-9999' .*row 3 .*missing=\['m', -9999\]"):
        with_cells("M", -9999, missing="M")
    with pytest.raises(ValueError, match=r"missing=\[-9999, -8888\]"):
        with_cells(-8888, -9999)
    with pytest.warns(ps.DataWarning, match="missing=99.99"):
        with_cells(99.99)
    assert with_cells(-8888, -9999, missing=[-8888, -9999]).count() == 10


def test_traces():
    with pytest.raises(ValueError, match=r"'T' .*rows 2, 3 .*traces=.*threshold=.*bias"):
        with_cells("T", "<0.5")
    assert sorted(with_cells("T", "< 0,5", traces=0.1).values.ravel())[:2] == [0.1, 0.1]
    amounts = with_cells("t", "< 0.5", traces={"T": 0.05, "<0.5": 0.25})
    assert sorted(amounts.values.ravel())[:2] == [0.05, 0.25]
    with pytest.raises(ValueError, match="traces must be"):
        with_cells("T", traces="T")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2020-01-31 12:00 UTC+1", "2020-01-31 11:00"),
        ("2020-01-31 12:00:00 GMT-0500", "2020-01-31 17:00"),
        ("Fri Jan 31 2020 12:00:00 GMT+0530 (India Standard Time)", "2020-01-31 06:30"),
        ("Fri Jan 31 12:00:00 UTC 2020", "2020-01-31 12:00"),
        ("2020-01-31T01:00-03:00", "2020-01-31 04:00"),
        ("2020-01-31 00:00-05:00", "2020-01-31 05:00"),
        ("2020-01-31 01:00 - 02:00", "2020-01-31 01:00"),
        ("2020-01-31 24:00", "2020-02-01"),
        ("31.01.2020 24:00:00", "2020-02-01"),
        ("2020013124", "2020-02-01"),
        ("20200131T0630Z", "2020-01-31 06:30"),
        ("2020-01-31T063000-05:00", "2020-01-31 11:30"),
        ("31 Jan 2020 0630+01:00", "2020-01-31 05:30"),
        ("31/Jan/2020:06:30:00 +0100", "2020-01-31 05:30"),
        ("October 9 1978 0100-0800", "1978-10-09 09:00"),
        ("2020-01-31 12:00 (UTC)", "2020-01-31 12:00"),
        ("2020-1-31 6:5:0", "2020-01-31 06:05"),
        ("2020-01-31 06", "2020-01-31 06:00"),
        ("January 31st, 2020 at 12 a.m.", "2020-01-31"),
        ("1/31/2020 6:30 PM", "2020-01-31 18:30"),
        ("31. März 2020", "2020-03-31"),
        ("2020年1月31日", "2020-01-31"),
        ("X2020.01.31.06.30.00", "2020-01-31 06:30"),
        ("03/2020", "2020-03-01"),
        ("2020Q2", "2020-04-01"),
        ("2020-W01", "2019-12-30"),
        ("2020-366", "2020-12-31"),
    ],
)
def test_spellings_that_are_certain(text, expected):
    assert times_of([text]) == [expected]


def test_intervals_count_from_their_start():
    hours = [f"2020-01-31 {hour:02}:00-{(hour + 1) % 24:02}:00" for hour in (1, 2, 23)]
    assert times_of(hours) == [text[:16] for text in hours]


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"year": 2020, "quarter": [1, 2]}, ["2020-01-01", "2020-04-01"]),
        ({"Qtr": ["Q1", "Q2"], "Yr": 2020}, ["2020-01-01", "2020-04-01"]),
        ({"year": 2021, "week": [1, 2]}, ["2021-01-04", "2021-01-11"]),
        ({"YEAR": 2020, "DOY": [1, 2]}, ["2020-01-01", "2020-01-02"]),
        ({"year": 2020, "month": ["Jan", "February"]}, ["2020-01-01", "2020-02-01"]),
        ({"Tag": 2, "Monat": ["Mär", "Mai"], "Jahr": 2020}, ["2020-03-02", "2020-05-02"]),
        ({"YYYYMMDD": 20200131, "HH": [5, 24]}, ["2020-01-31 05:00", "2020-02-01"]),
        ({"date": "31/01/2020", "hour": [0, 6]}, ["2020-01-31", "2020-01-31 06:00"]),
        ({"date": pd.Timestamp("2020-01-31"), "hour": [6]}, ["2020-01-31 06:00"]),
        ({"date": 20200131, "time": [30, 630]}, ["2020-01-31 00:30", "2020-01-31 06:30"]),
        ({"date": "2020-01-31", "at": ["6:30 pm"], "zone": "+01:00"}, ["2020-01-31 17:30"]),
        ({"y": 2020, "m": 1, "d": 31, "time": ["06:30"]}, ["2020-01-31 06:30"]),
        ({"YYYY": 2020, "MM": 1, "DD": 31, "hh": 6, "mm": [30]}, ["2020-01-31 06:30"]),
        ({"vuosi": 2020, "kk": 1, "pv": [31]}, ["2020-01-31"]),
    ],
)
def test_several_columns_are_read_by_their_headers(columns, expected):
    assert times_of(columns) == expected


@pytest.mark.parametrize(
    ("cells", "time_format", "expected"),
    [
        (["12.2020", "01.2021"], "%m.%Y", ["2020-12-01", "2021-01-01"]),
        ([12.202, 1.2021], "%m.%Y", ["2020-12-01", "2021-01-01"]),
        ([2020.09, 2020.1], "%Y.%m", ["2020-09-01", "2020-10-01"]),
        ([2020366, 2021001], "%Y%j", ["2020-12-31", "2021-01-01"]),
        ([31012020, 1022020], "%d%m%Y", ["2020-01-31", "2020-02-01"]),
        ([202052, 202053], "%G%V", ["2020-12-21", "2020-12-28"]),
        (["2009-10", "2010-11"], "season", ["2009", "2010"]),
        (["2011/12", "2012/13"], "season", ["2011", "2012"]),
    ],
)
def test_the_format_that_an_error_names_settles_it(cells, time_format, expected):
    with pytest.raises(ValueError, match=f"time_format=.*{time_format}"):
        times_of(cells)
    assert times_of(cells, time_format=time_format) == expected


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ([20200130, 20200131, 2020021, 20200202], {}, "'2020021' .*rows 8, 9"),
        ([20200130, 20201331], {}, "'20201331'"),
        (["2020-01-31 07:00-08:00", "2020-02-01 07:00-08:00"], {}, "interval"),
        (["2020-01-31 12:00 CET"], {}, "cannot be read"),
        ([310120200630, 10220200630], {}, "time_format='%d%m%Y%H%M'"),
        ([8502190800, 8502200800], {}, "time_format='%y%m%d%H%M'"),
        ([197316417, 197317117], {}, "time_format='%Y%j%H'"),
        (["2020-03-29 01:00 (CET)", "2020-03-29 03:00 (CEST)"], {}, "cannot be read"),
        (["25-Mar-5311"], {}, "cannot be read"),
        (["2020-01-31 24:30"], {}, "cannot be read"),
        ([2021366], {"time_format": "%Y%j"}, "not a date like"),
        ({"year": 2020, "season": [1, 2]}, {}, "does not say what its columns hold"),
        ({"year": 2020, "month": 1, "hour": [1, 2]}, {}, "does not say what its columns hold"),
        ({"year": 2021, "week": [53]}, {}, "read as year, week"),
        ({"date": "2020-01-31", "hour": [6.25]}, {}, "hour is not from 0 to 24"),
        ({"date": "2020-01-31", "hour": [25]}, {}, "hour is not from 0 to 24"),
    ],
)
def test_doubtful_times_are_named(columns, options, message):
    with pytest.raises(ValueError, match=message):
        times_of(columns, **options)


def test_a_format_allows_midnight_as_24():
    assert times_of(["01/02/2020 24:00"], time_format="%d/%m/%Y %H:%M") == ["2020-02-02"]


def test_numbers_that_are_kept_stay_numbers_in_a_fit():
    data = ps.from_long(rows([20200131, 20200201]), **LONG, time_format="number")
    assert ps.explore.eof(data, 1)["time"].dtype.kind == "i"


def wide(headers, **options):
    table = pd.DataFrame([range(len(headers))] * 2, columns=headers).assign(lon=[1, 2], lat=50)
    data = ps.from_time_wide(table, x="lon", y="lat", **options)
    assert_array_equal(data[:, 0], range(len(data)))
    return stamps(data["time"])


def test_headers_run_over_new_year_in_their_order():
    winter = ["Oct", "Nov", "Dec", "Jan", "Feb", "Mar", "Apr"]
    assert wide(winter, first_year=2019) == stamps(pd.date_range("2019-10", periods=7, freq="MS"))
    days = pd.date_range("2019-12-30", "2020-03-01")
    assert wide(days.strftime("d%m%d"), time_format="d%m%d", first_year=2019) == stamps(days)
    with pytest.raises(ValueError, match="New Year"):
        times_of(winter, time_format="%b", first_year=2019)


def test_headers_in_other_languages_are_never_dropped():
    months = {"time_format": "%b", "first_year": 2020}
    assert wide(["Feb", "Mär", "Apr.", "Mai"], **months)[1:3] == ["2020-03-01", "2020-04-01"]
    assert wide(["X2020.01.13", "X2020.01.14"]) == ["2020-01-13", "2020-01-14"]
    with pytest.warns(ps.DataWarning, match="'Maj'.*left out.*ignore="):
        wide(["Mar", "Apr", "Maj"], **months)


@pytest.mark.parametrize(
    ("x", "y"),
    [("decimalLongitude", "decimalLatitude"), ("LON_DD", "LAT_DD"), ("SiteLon", "SiteLat")],
)
def test_positions_by_their_headers(x, y):
    table = rows(DAYS).rename(columns={"lon": x, "lat": y})
    assert ps.from_long(table, **LONG | {"x": x, "y": y})[x].attrs["units"] == "degrees_east"
    with pytest.raises(ValueError, match="swapped"):
        ps.from_long(table, **LONG | {"x": y, "y": x})


def test_a_position_rounded_in_some_rows_is_one_station():
    table = rows(DAYS).assign(site=list("abcd") * 3, lon=lambda t: t["lon"] + 0.12678)
    rounded = table.assign(lon=np.where(table.index < 6, table["lon"].round(2), table["lon"]))
    xr.testing.assert_identical(
        *(ps.from_long(t, **LONG, station="site") for t in (rounded, table))
    )


@pytest.mark.parametrize("column", ["date", "lon", "v"])
@pytest.mark.parametrize("cell", [[1], {"a": 1}, np.array([1, 2]), 1j])
def test_a_cell_that_holds_an_object_is_named(column, cell):
    table = rows(DAYS).astype({column: object})
    table.at[5, column] = cell
    with pytest.raises(ValueError, match="row 5 "):
        ps.from_long(table, **LONG)


def test_odd_arguments_and_indexes_are_named(tmp_path):
    with pytest.raises(ValueError, match="encoding=3"):
        from_text(tmp_path, with_notes({}, 0), encoding=3)
    with pytest.raises(ValueError, match="index levels"):
        ps.from_long(rows(DAYS).set_index(["date", "date"]), **LONG)


def test_a_column_of_remarks_is_no_station():
    table = pd.DataFrame({"day": DAYS, "a": 1, "b": 2, "Remarks": ["", "wet", None]})
    sites = pd.DataFrame({"id": ["a", "b"], "x": [0, 1], "y": 0})
    assert ps.from_space_wide(table, sites, time="day", station="id", x="x", y="y").shape == (3, 2)
