"""Files, numbers and dates as people write them."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from pymc_spate import from_long

CLEAN = """\
date,site,x,y,z
2011-01-02,Évora,1.5,2,1234.5
2011-01-13,Évora,1.5,2,
2011-01-02,NA,3,4.25,-2
2011-01-13,NA,3,4.25,0.5
"""


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return from_long(path, time="date", x="x", y="y", value="z", station="site", **options)

    return read


def series(times, values=1.0, **options):
    frame = pd.DataFrame(times if isinstance(times, dict) else {"t": times})
    rows = frame.assign(x=0, y=0, z=values)
    return from_long(rows, time=list(frame), x="x", y="y", value="z", **options)[:, 0]


def test_the_clean_file(read):
    data = read(CLEAN)
    assert_array_equal(data, [[-2, 1234.5], [0.5, np.nan]])
    assert_array_equal(data["station"], ["NA", "Évora"])


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands points": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "spaces": CLEAN.replace(",\n", ",NA\n").replace(",", "  "),
    "title": 'Rain, by "site and date\nsite,all\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\r\n,,,,\r \n"),
    "header spelling": CLEAN.replace("date,site", "# DATE , Site"),
    "wrapped header": CLEAN.replace("date,", '"date\n",'),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "separate accent": CLEAN.replace("É", "E\N{COMBINING ACUTE ACCENT}", 1),
    "minus sign": CLEAN.replace(",-2", ",\N{MINUS SIGN}2"),
}


@pytest.mark.parametrize("name", SAVED)
def test_other_ways_to_save_give_the_clean_result(read, name):
    xr.testing.assert_identical(read(SAVED[name]), read(CLEAN))


def test_code_pages(read):
    with pytest.warns(UserWarning, match="cp1252.*encoding="):
        xr.testing.assert_identical(read(CLEAN.encode("cp1252")), read(CLEAN))
    with pytest.raises(ValueError, match="not a text file with encoding='utf-8'"):
        read(CLEAN.encode("cp1252"), encoding="utf-8")
    for name in ("ÄÖÜ", "ÅRE ≤0.5 °C"):  # which charset-normalizer rates higher as cp1252
        assert name in read(CLEAN.replace("Évora", name))["station"]
    xr.testing.assert_identical(read(CLEAN.encode("utf-8-sig"), encoding="utf-8-sig"), read(CLEAN))
    with pytest.raises(ValueError, match="mixes two encodings"):
        read(CLEAN.encode().replace(b"NA", "Köln".encode("cp1252")))
    with pytest.warns(UserWarning, match="encoding="):
        assert read(CLEAN.encode("cp850")).shape == (2, 2)
    cyrillic = CLEAN.replace("Évora", "Тверь").encode("cp1251")
    assert read(cyrillic, encoding="cp1251")["station"][1] == "Тверь"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("date,site,x,y,z\n", "no data rows"),
        (gzip.compress(CLEAN.encode(), mtime=0), "not a text file.*compressed"),
        (CLEAN.replace("0.5", "0,5"), "Line 5 .* 6 fields"),
        (CLEAN[:-7], "Line 5 .* 4 fields"),
        ("2011-01-01,B,1,2,3\n" + CLEAN, "Line 1 .* above the header"),
        ("Title\n\n" + CLEAN + "Total,,,,3\n", "'Total' .*line 8 of data.csv"),
        (CLEAN.replace("1234.5", '"1,234"'), "line 2 .*decimal="),
        ("Title\n" + CLEAN.replace(",z", ",w"), "value='z' is not a column.*'w'"),
    ],
)
def test_a_broken_file_is_explained(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_decimal_settles_a_doubtful_number():
    assert series([1], ["1,234"], decimal=",").item() == 1.234
    assert series([1], ["1,234"], decimal=".").item() == 1234


def test_gap_codes():
    values = [3.0, -9999, 5]
    assert_array_equal(series([1, 2, 3], values, missing=-9999), [3, np.nan, 5])
    assert_array_equal(series([1, 2, 3], values, missing=[]), values)
    assert_array_equal(series([1, 2], ["T", "-99.0"], missing=["T", -99]), [np.nan, np.nan])
    assert_array_equal(series([1, 2], np.float32([1, -999.9]), missing=-999.9), [1, np.nan])
    assert_array_equal(series([1, 2, 3], [985, 999.9, 998]), [985, 999.9, 998])


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (["2011/2/1", "2011/2/13"], {}),
        (["01.02.2011", "13.02.2011"], {}),
        (["2/1/2011", "2/13/2011"], {}),
        (["2/1/2011 12:00 AM", "2/13/2011 12:00 AM"], {}),
        (["1 Feb 2011", "February 13, 2011"], {}),
        ([20110201, 20110213], {}),
        (["2011-02-01T01:00+01:00", "2011-02-13T00:00Z"], {}),
        (pd.to_datetime(["2011-02-01 09:00", "2011-02-13 09:00"]).tz_localize("Asia/Tokyo"), {}),
        (pd.PeriodIndex(["2011-02-01", "2011-02-13"], freq="D"), {}),
        ([40575, 40587], {"time_format": "excel"}),
        (["01/02/11", "13/02/11"], {"time_format": "%d/%m/%y", "first_year": 2011}),
        (["d0201", "d0213"], {"time_format": "d%m%d", "first_year": 2011}),
        ({"day": [1, 13], "month": 2, "year": 2011}, {}),
        ({"year": 2011, "doy": [32, 44]}, {"time_format": "%Y %j"}),
        ({"date": ["2011-02-01", "2011-02-13"], "clock": "00:00"}, {}),
    ],
)
def test_date_spellings(times, options):
    expected = np.array(["2011-02-01", "2011-02-13"], "datetime64[ns]")
    assert_array_equal(series(times, **options)["time"], expected, strict=True)


def test_two_digit_years_run_on_from_the_first_year():
    data = series({"yr": [0, 61, 99], "mo": 1}, first_year=1961)
    assert_array_equal(data["time"].dt.year, [1961, 1999, 2000])


def test_numbered_times_sort_as_numbers():
    assert_array_equal(series(["10", "9"], [1, 2]), [2, 1])
    assert_array_equal(series(["t10", "t9"], time_format="number")["time"], [9, 10])


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["01/02/2011", "02/02/2011"], {}, "'01/02/2011'.*time_format='%d/%m/%Y'"),
        (["13/02/2011", "02/14/2011"], {}, "'02/14/2011'.* cannot be read"),
        (["13/02/11"], {}, "two-digit year.*first_year="),
        (["13/02/11"], {"time_format": "%d/%m/%y"}, "two-digit year.*first_year="),
        ({"year": [61], "month": 1}, {}, "two-digit year.*first_year="),
        ({"year": [1961], "month": 2, "day": 30}, {}, "'1961-2-30'.* not a date"),
        ({"year": [1961], "day": 2}, {}, "in the order year, month"),
        (["d0101"], {"time_format": "d%m%d"}, "no year.*first_year="),
        (["d0101"], {"time_format": "d%m%d", "first_year": 11}, "four-digit"),
        (["d1231", "d0101"], {"time_format": "d%m%d", "first_year": 2011}, "New Year"),
        ([40575, 40576], {}, "time_format='excel'"),
        ([201112, 201201], {}, "time_format='%Y%m'"),
        (["2011-02-01T00:00Z", "2011-02-02T00:00"], {}, "no time zone"),
        (["2011-02-01", "today"], {}, "'today'"),
    ],
)
def test_doubtful_dates_are_refused(times, options, message):
    with pytest.raises(ValueError, match=message):
        series(times, **options)
