"""A formula's columns, against ones built by hand, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from samples import specified
from scipy.interpolate import BSpline, CubicSpline

import pymc_spate as ps
from pymc_spate._data.formulas import parse
from pymc_spate._model.joint_prior import joint_prior

RNG, N = np.random.default_rng(0), 80
DAYS = RNG.integers(0, 36, N) * 30
HAULS = pd.DataFrame(
    {
        "time": pd.Timestamp("2019-01-01") + pd.to_timedelta(DAYS, "D"),
        **{name: RNG.uniform(1, 9, N) for name in ("x", "y", "depth", "sea floor", "catch")},
        "gear": RNG.choice(["trawl", "pot", "seine"], N),
        "vessel": RNG.integers(8, 12, N),
    }
)
NAMES = {"time": "time", "x": "x", "y": "y", "value": "catch"}
DEPTH, DATES = HAULS.depth.to_numpy(), HAULS.time.dt
SEINE, TRAWL = HAULS.gear == "seine", HAULS.gear == "trawl"
TURN = 2 * np.pi * (DATES.day_of_year - 1) / (365 + DATES.is_leap_year)


def read(table=HAULS):
    return ps.from_points(table, **NAMES, covariates=["depth", "sea floor", "gear", "vessel"])


def spec_of(formula, table=HAULS, **options):
    return specified(read(table), formula=formula, **options)


KNOTS = [DEPTH.min()] * 4 + [np.median(DEPTH)] + [DEPTH.max()] * 4
BY_HAND = {
    "catch ~ depth * gear": [DEPTH, SEINE, TRAWL, DEPTH * SEINE, DEPTH * TRAWL],
    "~ 0 + C(year(time)) + I(depth**2)": [*(DATES.year == y for y in (2019, 2020, 2021)), DEPTH**2],
    "~ C(vessel)": [HAULS.vessel == number for number in (9, 10, 11)],
    "~ C(gear, levels=['trawl'])": [HAULS.gear == "pot", SEINE],
    "~ log(depth) + np.sqrt(`sea floor`)": [np.log(DEPTH), np.sqrt(HAULS["sea floor"])],
    "~ scale(depth) + I(gear == 'seine')": [(DEPTH - DEPTH.mean()) / DEPTH.std(ddof=1), SEINE],
    "~ bs(depth, df=4)": BSpline.design_matrix(DEPTH, KNOTS, 3).toarray().T[1:],
    "~ cr(depth, df=2)": CubicSpline(KNOTS[3:6], np.eye(3), bc_type="natural")(DEPTH).T[1:],
    "~ season(time, 2)": [f(k * TURN) for k in (1, 2) for f in (np.sin, np.cos)],
    "~ season(x, period=4)": [f(np.pi * HAULS.x / 2) for f in (np.sin, np.cos)],
    "~ bs(depth, knots=c(6, 3))": BSpline.design_matrix(DEPTH, [*KNOTS[:4], 3, 6, *KNOTS[5:]], 3)
    .toarray()
    .T[1:],
    "~ poly(x, 2, raw=TRUE)": [HAULS.x, HAULS.x**2],
    "~ depth %in% gear": [DEPTH * (HAULS.gear == "pot"), DEPTH * SEINE, DEPTH * TRAWL],
    "~ depth:I(x > 5)": [DEPTH * (HAULS.x <= 5), DEPTH * (HAULS.x > 5)],
    "~ depth * I(x > 5)": [DEPTH, HAULS.x > 5, DEPTH * (HAULS.x > 5)],
    "~ 0 + I(x > 5)": [HAULS.x <= 5, HAULS.x > 5],
    "~ time + cos(pi * dayofyear(time) / 9)": [
        DAYS - DAYS.min(),
        np.cos(np.pi * DATES.day_of_year / 9),
    ],
}


@pytest.mark.parametrize("formula", BY_HAND)
def test_columns_are_those_built_by_hand(formula):
    spec = spec_of(formula)
    assert_allclose(spec.observed.columns, np.array(BY_HAND[formula], float), atol=1e-12)
    assert spec.observed.predictors.intercept == ("0 +" not in formula)


@pytest.mark.parametrize(
    "formula", ["~ cr(depth, df=3) + cc(x, df=3)", "~ 0 + cr(depth, df=3) + gear + poly(x, 2)"]
)
def test_bases_span_the_constant_once(formula):
    spec = spec_of(formula)
    columns = np.vstack(
        [np.ones((int(spec.observed.predictors.intercept), N)), spec.observed.columns]
    )
    ranks = [
        np.linalg.matrix_rank(matrix) for matrix in (columns, np.vstack([columns, np.ones(N)]))
    ]
    assert ranks == [len(columns)] * 2


def test_levels_in_place_of_an_intercept_leave_the_fields_priors_alone():
    warm = HAULS.assign(catch=HAULS.catch + 280)
    usual, levels = (joint_prior(spec_of(text, warm)).each for text in ("~ gear", "~ 0 + gear"))
    assert levels[1].a == pytest.approx(usual[1].a)
    assert levels[9].b > 280


def test_text_and_categories_come_along_from_a_table_or_a_file(tmp_path):
    order = ["trawl", "dredge", "pot", "seine"]
    table = HAULS.assign(gear=pd.Categorical(HAULS.gear, order))
    assert spec_of("~ gear", table).coords["covariate"] == ["gear[pot]", "gear[seine]"]
    HAULS.assign(gear=HAULS.gear.mask(HAULS.index == 3)).to_csv(tmp_path / "hauls.csv")
    gear = read(tmp_path / "hauls.csv")["gear"]
    assert gear.isnull().values.nonzero()[0].tolist() == [3]
    assert gear.values[4:].tolist() == HAULS.gear[4:].tolist()
    with pytest.raises(ValueError, match=r"'12m'.*is not a number"):
        read(HAULS.assign(depth=["12m", *DEPTH[1:]]))


def test_a_grid_takes_maps_of_categories_and_its_own_axes():
    grid = xr.DataArray(RNG.normal(size=(4, 3, 5)), dims=("time", "y", "x"))
    grid = grid.assign_coords(time=range(4), y=[2.0, 1.0, 0.0], x=np.arange(5.0))
    soil = xr.DataArray(["sand", "clay", "clay"], {"y": grid.y})
    spec = specified(grid, {"soil": soil}, formula="~ soil + x:time")
    assert_allclose(spec.observed.columns[0, 1, :, 1], [0, 0, 1])
    assert_allclose(spec.observed.columns[1, :, 0], np.outer(range(4), range(5)))


REFUSED = {
    "~ speed": r"from_points\(\.\.\., covariates=\[\.\.\., 'speed'\]\)",
    "~ s(depth)": r"bs\(x, df=4\)",
    "~ offset(depth)": "offset=",
    "~ I(depth^2)": r"power is written \*\*",
    "~ log(gear)": r"log\(gear\): it needs numbers",
    "~ scale(log(depth - 1.2))": f"not finite at row {np.argmax(DEPTH < 1.2)}",
    "~ season(depth)": "period=",
    "~ (depth | gear)": r"write \(1 \| group\)",
    "~ (1 | gear):depth": "term of its own",
    "~ depth +": "cannot be read",
    "~ 1/depth": r"within I\(\)",
    "~ (depth + x": "bracket is left open",
    "~ as.factor(gear)": r"Write C\(x\)",
    "log(catch) ~ depth": "data is named 'catch'",
    "~ gear + C(gear)": "collinear",
    "~ C(gear, levels=['trowl'])": "no level 'trowl'",
    "~ depth.mean()": "not among its functions",
    "~ np.load('a')": "not among its functions",
    "~ I(depth.T)": "may hold only",
    "~ I([d for d in depth])": "may hold only",
    "~ bs(depth, df=4, _state=1)": "may hold only",
}


@pytest.mark.parametrize("formula", REFUSED)
def test_a_wrong_formula_says_what_to_do(formula):
    with pytest.raises(ValueError, match=REFUSED[formula]):
        spec_of(formula)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "~ depth", "covariates": "vessel"}, r"\['vessel'\], which the formula does"),
        ({"covariates": "gear"}, r"formula='~ C\(gear\)'"),
        ({"covariates": "~ depth"}, "Pass it as formula="),
        ({"offset": "effort"}, "offset names 'effort'.*from_points"),
        ({"offset": "gear"}, "offset must hold numbers"),
        ({"offset": np.where(HAULS.index == 5, -np.inf, 0)}, "offset is missing.*at row 5"),
        ({"trials": 3}, "family='binomial'"),
        ({"formula": "~ (1 | gear)", "fixed": {"effect_gear": [1, 2, 3]}}, "model itself"),
    ],
)
def test_wrong_arguments_say_what_to_do(options, message):
    with pytest.raises(ValueError, match=message):
        specified(read(), **options)


def test_a_missing_variable_names_its_row_unless_that_has_no_value():
    table = HAULS.assign(gear=HAULS.gear.mask(HAULS.index == 7))
    with pytest.raises(ValueError, match=r"'gear' is missing.*at row 7"):
        spec_of("~ gear", table)
    design = spec_of(
        "~ gear", table.assign(catch=table.catch.mask(table.index == 7))
    ).observed.columns
    assert np.isnan(design).any(axis=0).nonzero()[0].tolist() == [7]


# What terms() gives in R 4: the intercept, and then the terms.
IN_R = {
    "(a - 1):x": "0 a:x",
    "(a + 0)/x": "0 a a:x",
    "a - (b - 1)": "1 a",
    "a - 0": "1 a",
    "-1 + a + 1": "1 a",
    "0 + (a + 1):x": "1 a:x",
    "a + b %in% c": "1 a b:c",
    "(a + b) %in% (c + d)": "1 a:c:d b:c:d",
    "(a + b)/(c + d)": "1 a b a:b:c a:b:d",
    "a*b/c": "1 a b a:b a:b:c",
    "a/b*c": "1 a c a:b a:c a:b:c",
    "a*b %in% c": "1 a b:c a:b:c",
    "-a + b": "1 b",
    "a:b^2": "1 a:b",
    "(a + b + c)^2": "1 a b c a:b a:c b:c",
    "a*b - b:a + c": "1 a b c",
}


@pytest.mark.parametrize("text", IN_R)
def test_terms_are_those_of_r(text):
    syntax = parse(f"~ {text}")
    assert " ".join([str(int(syntax.intercept)), *map(":".join, syntax.terms)]) == IN_R[text]


@pytest.mark.parametrize("spelling", [bool, "boolean", str])
def test_a_logical_column_is_a_factor_only_where_r_codes_it_otherwise(spelling):
    data = read(HAULS.assign(vessel=TRAWL.astype(spelling)))
    assert specified(data, formula="~ vessel + x").observed.predictors.columns == ["vessel", "x"]
    spec = specified(data, formula="~ vessel/x")
    assert spec.observed.predictors.columns == ["vessel[TRUE]", "vessel[FALSE]:x", "vessel[TRUE]:x"]
    assert_allclose(
        spec.observed.columns, np.array([TRAWL, ~TRAWL * HAULS.x, TRAWL * HAULS.x], float)
    )


@pytest.mark.parametrize(
    "name", ["a~b", "a|b", "two  spaces", "class", "1", "pi", "a:b", "it's", "a`b", "log(x)", "(1|"]
)
def test_backticks_quote_any_name(name):
    table = HAULS.rename(columns={"depth": name, "catch": "~ y"}).assign(**{name + "!": HAULS.gear})
    data = ps.from_points(table, **NAMES | {"value": "~ y"}, covariates=[name, name + "!"])
    quoted = name.replace("`", r"\`")
    formula = f"`~ y` ~ `{quoted}` + sqrt(`{quoted}`) + (1 | `{quoted}!`)"
    spec = specified(data, formula=formula)
    assert_allclose(spec.observed.columns, [DEPTH, np.sqrt(DEPTH)])
    assert spec.observed.predictors.formula.groups == {name + "!": ["pot", "seine", "trawl"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(x + y + depth)**30", "the power 30, past the limit of 8"),
        ("*".join("abcdefghijkl"), "many factors"),
        ("+".join(f"v{i}" for i in range(3000)), "too many terms, past the limit of 500"),
        (f"({'+'.join(f'v{i}' for i in range(40))})^2", "too many terms"),
        ("x + " * 6000 + "x", "24,003 characters"),
        ("C(x):C(y):C(depth)", "512,000 columns"),
    ],
    ids=lambda text: text[:20],
)
def test_a_formula_past_a_limit_is_refused(text, message):
    with pytest.raises(ps.SizeError, match=message):
        spec_of(f"~ {text}")
