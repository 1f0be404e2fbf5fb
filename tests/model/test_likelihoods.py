"""The non-Gaussian likelihoods, against SciPy and their definitions."""

import numpy as np
import pandas as pd
import plane
import pymc as pm
import pytest
import samples
from graphs import interpreted  # noqa: F401
from mixture import compound_logp
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import pymc_spate as ps
from pymc_spate._model.coordinates import Coordinates
from pymc_spate._model.joint_prior import joint_prior
from pymc_spate._model.likelihoods import FAMILIES
from pymc_spate._model.model import Model
from pymc_spate._pymc.export_parameters import _with_prior

USUAL = {
    "student_t": {"scale": 0.5, "df": 9.0},
    "gamma": {"shape": 0.7},
    "hurdle_gamma": {"presence_level": -0.3, "presence_slope": 1.2, "shape": 2.5},
    "tweedie": {"phi": 2.0, "power": 1.6},
    "poisson": {},
    "negative_binomial": {"shape": 1.7},
    "binomial": {},
}
EXTREME = [
    ("student_t", {"scale": 1e-3, "df": 4e4}),
    ("gamma", {"shape": 5e4}),
    ("gamma", {"shape": 0.05}),
    ("hurdle_gamma", {"presence_level": 4.0, "presence_slope": -6.0, "shape": 40.0}),
    ("tweedie", {"phi": 0.01, "power": 1.3}),
    ("tweedie", {"phi": 3.0, "power": 1.02}),
    ("tweedie", {"phi": 0.5, "power": 1.98}),
    ("negative_binomial", {"shape": 3e4}),
    ("negative_binomial", {"shape": 0.03}),
]
each = pytest.mark.parametrize(("name", "p"), USUAL.items(), ids=[*USUAL])
extreme = pytest.mark.parametrize(("name", "p"), [*USUAL.items(), *EXTREME])


def drawn(name, p, count=60, w=None):
    """Return a family at data that it drew, with a gap at the end, and the values' w."""
    rng = np.random.default_rng(0)
    w = np.r_[rng.normal(0.5, 1.5, count) if w is None else np.full(count, w), np.nan]
    trials = rng.integers(0, 12, count + 1).astype(float) if name == "binomial" else None
    y = FAMILIES[name](w).sample(w, p, trials, rng)
    return FAMILIES[name](y, trials=trials), w[:-1]


def reference(name, p, family, w):
    y, mean, shape = family.y[:-1], np.exp(w), p.get("shape", 1)
    gamma = stats.gamma(shape, scale=mean / shape).logpdf(np.where(y > 0, y, 1))
    odds = p.get("presence_level", 0) + p.get("presence_slope", 0) * w
    return {
        "student_t": lambda: stats.t(p["df"], w, p["scale"]).logpdf(y),
        "gamma": lambda: gamma,
        "hurdle_gamma": lambda: special.log_expit(np.where(y > 0, odds, -odds)) + gamma * (y > 0),
        "tweedie": lambda: compound_logp(y, mean, **p),
        "poisson": lambda: stats.poisson(mean).logpmf(y),
        "negative_binomial": lambda: stats.nbinom(shape, shape / (shape + mean)).logpmf(y),
        "binomial": lambda: stats.binom(family.trials[:-1], special.expit(w)).logpmf(y),
    }[name]()


@extreme
def test_the_log_density_is_the_reference(name, p):
    family, w = drawn(name, p)
    assert_allclose(family.log_density(w, p), reference(name, p, family, w), rtol=0, atol=1e-8)


@each
def test_slopes_and_curvatures_are_finite_differences(name, p):
    (family, w), step = drawn(name, p), 1e-5
    up, down = family.terms(w + step, p), family.terms(w - step, p)
    slope, curvature = family.terms(w, p)[1], family.curvature(w, p)
    assert_allclose(slope, (up[0] - down[0]) / (2 * step), atol=1e-7)
    bend = slope / (family.values - w) if name == "student_t" else (down[1] - up[1]) / (2 * step)
    assert_allclose(curvature, bend, atol=1e-7)
    assert (curvature > 0).all()


@extreme
def test_constants_are_smooth_enough_to_difference(name, p):
    family = drawn(name, p)[0]
    for parameter in p:
        values = [
            family.constants(p | {parameter: p[parameter] * (1 + k * 1e-9)}) for k in range(12)
        ]
        assert (np.abs(np.diff(values, 3, axis=0)) < 2e-12 * (1 + np.abs(values[0]))).all()


@extreme
def test_the_ranks_of_draws_are_uniform(name, p):
    family, w = drawn(name, p, 20_000)
    below, upto = family.ranks(w, p)
    ranks = below + np.random.default_rng(1).random(len(w)) * (upto - below)
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3


@each
def test_draws_have_the_stated_mean_and_variance(name, p):
    family, w = drawn(name, p, 100_000, w=0.8)
    mean, chance, n = np.exp(0.8), special.expit(0.8), family.trials
    present = special.expit(-0.3 + 1.2 * 0.8)
    variance = {
        "student_t": 0.25 * 9 / 7,
        "gamma": mean**2 / 0.7,
        "hurdle_gamma": present * mean**2 * (1 + 1 / 2.5 - present),
        "tweedie": 2 * mean**1.6,
        "poisson": mean,
        "negative_binomial": mean + mean**2 / 1.7,
        "binomial": 5.5 * chance * (1 - chance),
    }[name]
    errors = family.values - family.from_latent(w, p) * (1 if n is None else n[:-1])
    assert abs(errors.mean()) < 4 * np.sqrt(variance / len(w))
    assert errors.var() == pytest.approx(variance, rel=0.04)


@pytest.mark.versions
@pytest.mark.usefixtures("interpreted")
@each
def test_the_pymc_variable_has_the_same_density(name, p):
    family, w = drawn(name, p)
    with pm.Model() as model:
        free = {parameter: pm.Flat(parameter) for parameter in p}
        kind, arguments = family.as_pymc(pm.Flat("w", shape=len(w)), free)
        getattr(ps if kind == "Tweedie" else pm, kind)("y", **arguments, observed=family.values)
    point = {"w": w} | {parameter: np.array(value) for parameter, value in p.items()}
    logp = model.compile_logp(model["y"], sum=False)(point)[0]
    assert_allclose(logp, family.log_density(w, p), rtol=0, atol=1e-8)
    assert_allclose(model.compile_dlogp([model["w"]])(point), family.terms(w, p)[1], atol=1e-7)


@pytest.mark.filterwarnings("error")
@extreme
def test_wild_latent_values_give_data_that_is_possible(name, p):
    w = np.array([[-900.0, -60, 45], [300, 900, np.nan]])
    y = FAMILIES[name](w).sample(w, p, None, np.random.default_rng(0))
    assert (np.isfinite(y) == np.isfinite(w)).all()
    assert not any(where.any() for where, *_ in FAMILIES[name](y).impossible())


@pytest.mark.parametrize("tau2", [0.0, 0.04, 4.0])
@pytest.mark.parametrize(
    ("name", "p"),
    [*USUAL.items(), ("normal", {}), *(("tobit", {"lam": lam}) for lam in (0.6, 1.0, 3.7))],
)
def test_the_expected_value_is_the_integral_over_the_noise(name, p, tau2):
    signal, sd = np.array([-3, -0.3, 0, 0.01, 0.4, 5.0]), np.sqrt(tau2)
    family = FAMILIES[name](signal, threshold=0.1)
    trials = np.arange(1.0, 7) if name == "binomial" else None

    def integral(centre):
        def part(z):
            return family.from_latent(np.array(centre + sd * z), p) * stats.norm.pdf(z)

        return integrate.quad(part, -12, 12, points=[np.clip(-centre / (sd or 1), -11, 11)])[0]

    exact = np.array([*map(integral, signal)]) * (1 if trials is None else trials)
    assert_allclose(family.expected(signal, p | {"tau2": tau2}, trials), exact, 1e-6, 1e-7)


def hauls(values, **columns):
    table = plane.layout(8, 5).assign(**columns)
    return ps.from_points(table.assign(value=np.resize(values, len(table))), **plane.COLUMNS)


def specified(values, family, **options):
    return samples.specified(hauls(values), family=family, **options)


def spoiled(value):
    return [1.0, 1, 1, value, *[1] * 36]


@pytest.mark.parametrize(
    ("family", "values", "message"),
    [
        ("poisson", spoiled(-1), "a negative count at row 3 .*'poisson'.*family='normal'"),
        ("negative_binomial", spoiled(2.5), r"a fraction at row 3 \(value 2.5\).*offset=.*tweedie"),
        ("binomial", spoiled(0.25), "a fraction at row 3.*trials="),
        ("binomial", spoiled(2), "above 1 at row 3.*trials=.*'poisson'"),
        ("gamma", spoiled(0), "a zero at row 3.*'hurdle_gamma' or 'tweedie'"),
        *((name, spoiled(-2), "negative value at row 3") for name in [*USUAL][1:4]),
        *((name, [0.0], "all zeros") for name in [*USUAL][2:]),
        ("binomial", [1.0], "a success in every trial"),
        ("hurdle_gamma", [1.0, 2, 3], "no zeros.*family='gamma'"),
    ],
)
def test_data_that_does_not_suit_is_refused(family, values, message):
    with pytest.raises(ValueError, match=message):
        specified(values, family)


@pytest.mark.parametrize(
    ("trials", "what"),
    [(2, "more successes"), (-4, "a negative number"), (4.5, "a fraction for"), (np.nan, "no num")],
)
def test_trials_that_do_not_suit_are_found(trials, what):
    family = FAMILIES["binomial"](np.array([0, 3, np.nan]), trials=np.array([0, trials, trials]))
    where, words, advice = next(fault for fault in family.impossible() if fault[0].any())
    assert where.tolist() == [False, True, False] and what in words and "trials=" in advice


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"power": 3}}, r"fixed\['power'\] must be above 1 and below 2, not 3"),
        ({"fixed": {"power": 1}}, "above 1 and below 2"),
        ({"fixed": {"phi": 0}}, r"fixed\['phi'\] must be positive"),
        ({"priors": {"power": pm.Normal.dist(1.5, 1)}}, "power lies between 1 and 2"),
    ],
)
def test_parameters_are_kept_within_their_limits(options, message):
    with pytest.raises(ValueError, match=message):
        specified([0, 1.5, 4], "tweedie", **options)
    specified([0, 1.5, 4], "tweedie", priors={"power": pm.Uniform.dist(1, 2)})


@pytest.mark.versions
@pytest.mark.parametrize(
    ("family", "name", "whole"),
    [("tweedie", "power", stats.norm(1.5, 0.25)), ("student_t", "df", stats.lognorm(1, scale=6))],
)
def test_a_truncated_prior_is_one_thing_in_draws_and_in_pymc(family, name, whole):
    spec = specified([0, 1.5, 4], family)
    model = Model(spec, None, joint_prior(spec))
    prior, rng = model.priors.each[spec.slots[name]], np.random.default_rng(0)
    low, high = whole.cdf([prior.lower, prior.upper])
    draws = spec.named(model.coordinates.draw(3000, rng).T)[name]
    assert prior.lower > 1 and prior.lower < draws.min() < draws.max() < prior.upper
    assert stats.kstest((whole.cdf(draws) - low) / (high - low), "uniform").pvalue > 1e-3
    with pm.Model():
        logp = pm.logp(_with_prior(model, name, name), draws[:5]).eval()
    assert_allclose(logp, whole.logpdf(draws[:5]) - np.log(high - low), atol=1e-6)


@pytest.mark.parametrize("family", ["tweedie", "hurdle_gamma"])
def test_the_posterior_mode_does_not_follow_the_unit(family):
    data, w = drawn(family, USUAL[family], 40)
    modes = []
    for unit in (1e-6, 1.0, 1e6):
        spec = specified(data.values * unit, family)
        coordinates = Coordinates(spec, joint_prior(spec))
        z = coordinates.encode(spec.guess)
        of_family = np.isin(coordinates.free, [spec.slots[name] for name in USUAL[family]])

        def cost(link, z=z, of_family=of_family, coordinates=coordinates, spec=spec, unit=unit):
            z[of_family] = link
            values, _, logp, _ = coordinates.evaluate(z)
            return (
                -logp - spec.likelihood.log_density(w + np.log(unit), spec.named(values[0])).sum()
            )

        cost(optimize.minimize(cost, z[of_family]).x)
        modes.append(coordinates.values(z)[0, spec.slots[spec.likelihood.parameters[1].name]])
    assert np.ptp(modes) < (0.02 if family == "tweedie" else 0.1)


@pytest.mark.parametrize(
    ("family", "unit", "wanted"),
    [
        ("tweedie", "kg km-2", {"intercept": "log(kg/km²)", "phi": "(kg/km²)^(2-power)"}),
        ("hurdle_gamma", "mm", {"presence_level": "logit", "presence_slope": "logit/log(mm)"}),
        ("poisson", None, {"intercept": "log", "tau2": "log²"}),
        ("binomial", "fish", {"intercept": "logit"}),
        ("student_t", "K", {"intercept": "K", "scale": "K", "df": ""}),
    ],
)
def test_units(family, unit, wanted):
    data = hauls([0, 1, 1]).assign_attrs({"units": unit} if unit else {})
    spec = samples.specified(data, family=family)
    assert {name: spec.observed.unit(spec.entries_of(name)[0].unit) for name in wanted} == wanted


def test_rounding_and_packing_are_undone_but_small_amounts_are_kept():
    counts = np.arange(40) * 0.1 * 10 + 0.3 - 0.1 - 0.2
    assert specified(counts, "poisson").likelihood.values.tolist() == [*range(40)]
    for family in ("tweedie", "hurdle_gamma"):
        for dust in (-3e-7, 3e-7):
            assert specified([dust, 2, 5, 30], family).likelihood.values[0] == 0
        small = np.r_[0, 1e-9, 2e-9, 3e-9, 1:37]
        assert specified(small, family).likelihood.values.tolist() == small.tolist()


@pytest.mark.parametrize("level", [-2, 0, 3])
@each
def test_ordinary_data_raises_no_warning(name, p, level):
    p = {"student_t": p | {"df": 3.0}}.get(name, p)
    for seed in range(3):
        rng = np.random.default_rng(seed)
        w = ps.simulate(samples.MOVING, (20, 4, 4), random_seed=seed)["w"]
        w = level + 1.5 * w / w.std()
        both = [w.copy(data=FAMILIES[name](w).sample(w.values, p, None, rng)) for _ in range(2)]
        twice = pd.concat([y.to_dataframe("value").reset_index() for y in both], ignore_index=True)
        assert not samples.data_warnings(both[0], family=name)
        assert not samples.data_warnings(ps.from_points(twice, **plane.COLUMNS), family=name)


def test_real_faults_among_counts_still_raise_warnings():
    table = plane.layout(20, 6).assign(value=np.random.default_rng(0).poisson(4, 120))
    again = pd.concat([table, table[:20]], ignore_index=True)
    with pytest.raises(ValueError, match="repeats the place"):
        samples.data_warnings(ps.from_points(again, **plane.COLUMNS), family="poisson")
    wild = table.assign(value=table.value.mask(table.index == 5, 40_000))
    (doubt,) = samples.data_warnings(ps.from_points(wild, **plane.COLUMNS), family="poisson")
    assert "wild values" in doubt
