"""What a release promised: its names, its signatures and its saved fits."""

import json
import runpy
import shutil
from contextlib import nullcontext
from pathlib import Path

import interface
import numpy as np
import pytest
import xarray as xr

import pymc_spate as ps

pytestmark = [
    pytest.mark.versions,
    pytest.mark.filterwarnings("ignore::pymc_spate.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::pymc_spate.DomainWarning"),
]
SAVED = Path(__file__).parents[1] / "saved"
RELEASED = json.loads((SAVED / "interface.json").read_text())

# The default is spelled otherwise, and means what it did.
NEW_DEFAULTS = {
    *((f"ps.{name}", "nu") for name in ("fit", "fit_mle", "build_model")),
    ("ps.fit", "draws"),
    ("ps.SPDEAdvectionDiffusion.dist", "mu_x"),
    ("ps.SPDEAdvectionDiffusion.dist", "mu_y"),
}
REMOVED = {("ps.natural_parameters", "shape")}


def breaks(old, new):
    """Return the parameters that would fail a call written for the old signature."""
    positional = [one for one in old if one[1].startswith("POSITIONAL")]
    moved = [a for a, b in zip(positional, new, strict=False) if a[0] != b[0]]
    required = [one for one in new if one[2] is None and not one[1].startswith("VAR")]
    kept = new + [[name, kind, None] for name, kind, _ in new]  # a required one may gain a default
    return moved + [one for one in old if one not in kept] + [x for x in required if x not in old]


def test_every_released_name_and_signature_still_works():
    now = interface.describe()
    assert not RELEASED.keys() - now.keys()
    changed = {
        (name, parameter)
        for name, old in RELEASED.items()
        if name != "ps.Fit.__init__"  # which takes private records, and only `fit` and `load` call
        for parameter, *_ in (breaks(old, now[name]) if old else [])
    }
    assert changed == NEW_DEFAULTS | REMOVED
    changelog = (SAVED.parents[1] / "CHANGELOG.md").read_text("utf-8")
    assert all(f"{name[3:]}({parameter}=" in changelog for name, parameter in REMOVED)


@pytest.mark.parametrize(
    ("function", "compatible"),
    [
        (lambda a, b=1, c=2, *, d=3: None, True),
        (lambda a=0, b=1: None, True),
        (lambda a, b: None, False),
        (lambda a, c=2, b=1: None, False),
        (lambda a, b=2: None, False),
        (lambda a, *, b=1: None, False),
        (lambda a, b=1, *, c: None, False),
        (lambda a: None, False),
    ],
)
def test_the_comparison_of_signatures_allows_only_additions(function, compatible):
    old = interface.signature(lambda a, b=1: None)
    assert (not breaks(old, interface.signature(function))) == compatible


@pytest.mark.parametrize("version", [5, 6])
@pytest.mark.parametrize("name", ["grid", "stations", "tobit"])
def test_fits_of_format_1_open_predict_and_extend(name, version):
    path = SAVED / f"{name}-pymc{version}.nc"
    fit, expected = ps.load(path), json.loads(path.with_suffix(".json").read_text())
    assert fit.summary()["mean"].to_dict() == pytest.approx(expected["means"])
    request = expected["request"]
    draws = fit.predict(**request)
    assert draws.sizes == expected["sizes"]
    # Stored moments and not seeded draws, so that the way of drawing is free to change.
    mean, sd = (np.array(expected[key]) for key in ("mean", "sd"))
    assert np.abs((draws.mean("draw") - mean) / sd).max() < 4.5 * np.sqrt(2 / request["draws"])
    for parameter, prior in fit._runs[0].model.priors.user.items():
        assert prior.logp(np.array([0.3])) == pytest.approx(
            expected["log_priors"][parameter], abs=1e-5
        )
    old, longer = fit.idata, fit.extend(20, cores=1, progressbar=False).idata
    np.testing.assert_array_equal(longer.posterior["zeta"][:, :20], old.posterior["zeta"])
    # A chain whose state or priors were misread would leave the level of its old density.
    before, after = old.sample_stats["lp"], longer.sample_stats["lp"][:, 20:]
    assert abs(after.mean() - before.mean()) < 2 * before.std()
    assert (longer.posterior["zeta"][:, 20:].std("draw") > 0).all()


@pytest.mark.parametrize(
    "name",
    [
        "tweedie",
        "hurdle",
        pytest.param("tempered", marks=pytest.mark.once),
        pytest.param("formulaic", marks=pytest.mark.once),
    ],
)
def test_fits_of_formats_7_and_8_open_predict_and_extend(name):
    fit, expected = ps.load(SAVED / f"{name}.nc"), json.loads((SAVED / f"{name}.json").read_text())
    assert fit.summary()["mean"].to_dict() == pytest.approx(expected["means"])
    draws = fit.predict(rows=fit.data[:8], kind="latent", draws=100, random_seed=1)
    error = (draws.mean("draw") - np.array(expected["mean"])) / np.array(expected["sd"])
    assert np.abs(error).max() < 4.5 * np.sqrt(2 / 100)
    assert fit.extend(2, progressbar=False).idata.posterior.sizes["draw"] == 12


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_fits_that_format_1_wrote_and_could_not_open(suffix, tmp_path):
    if suffix == ".zarr":
        pytest.importorskip("zarr")
    name = f"awkward{suffix}"
    shutil.unpack_archive(SAVED / f"{name}.zip", tmp_path)
    fit, data = (
        ps.load(tmp_path / name),
        dict(runpy.run_path(SAVED / "write.py")["awkward"]())[name],
    )
    xr.testing.assert_identical(fit.data, data.copy(data=fit.data.values))
    xr.testing.assert_allclose(fit.data, data)
    forecast = fit.extend(1, progressbar=False).predict(steps=1, draws=2)
    assert forecast["time"].values[0] - data["time"].values[-1] == np.timedelta64(1, "D")


@pytest.mark.parametrize("name", ["stations", "tobit"])
def test_a_checkpoint_of_format_1_resumes_and_is_rewritten(name, tmp_path):
    cases = {label: rest for label, *rest in runpy.run_path(SAVED / "write.py")["cases"]()}
    path = shutil.copy(SAVED / f"{name}-pymc5.nc", tmp_path)
    old, options = ps.load(path), cases[name][1] | {"chains": 2, "progressbar": False}
    ps.fit(old.data, draws=22, checkpoint=path, **options)
    expected = old.extend(2, progressbar=False).idata.posterior["zeta"]
    np.testing.assert_array_equal(ps.load(path).idata.posterior["zeta"], expected)


@pytest.mark.parametrize("name", ["undecoded", "wide"])
def test_a_fit_keeps_the_reading_that_it_was_made_with(name, tmp_path):
    cases = {label: rest for label, *rest in runpy.run_path(SAVED / "write.py")["read_otherwise"]()}
    (data, options), path = cases[name], shutil.copy(SAVED / f"{name}.nc", tmp_path)
    expected, fit = json.loads((SAVED / f"{name}.json").read_text()), ps.load(path)
    fit.save(tmp_path / "again.nc")
    others = [ps.load(tmp_path / "again.nc")]
    if name == "wide":
        others.append(ps.fit(data, draws=3, checkpoint=path, progressbar=False, **options))
    request = {"steps": 1, "kind": "latent", "draws": 400, "random_seed": 1}
    with pytest.warns(ps.DataWarning, match="left packed") if name != "wide" else nullcontext():
        nowcast = fit.predict(data=data, **request)
    for draws in (*(other.predict(**request) for other in others), nowcast):
        assert draws["time"].values.tolist() == expected["time"]
        error = (draws.mean("draw") - np.array(expected["mean"])) / np.array(expected["sd"])
        assert np.abs(error).max() < 4.5 * np.sqrt(2 / 400)
    assert all(other.domain == fit.domain for other in others)


def test_a_fit_whose_prior_was_cut_short_says_so():
    with pytest.warns(UserWarning, match="prior of alpha cut off at 2.566"):
        fit = ps.load(SAVED / "cut-prior.nc")
    assert fit.idata.posterior["alpha"].max() < 2.567
