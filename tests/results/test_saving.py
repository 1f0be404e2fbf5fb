"""Saved fits, checkpoints and interruptions."""

import os
import shutil
import sys
from dataclasses import dataclass, field, replace

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from dense import PARAMS

import pymc_spate as ps
from pymc_spate._inference import mcmc
from pymc_spate._inference.sampler import Sampler
from pymc_spate._results.storage import chains, record
from pymc_spate._versions import groups_of, set_group

pytestmark = [
    pytest.mark.filterwarnings("ignore::pymc_spate.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::pymc_spate.DomainWarning"),
]
QUICK = {"draws": 8, "tune": 12, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module", autouse=True)
def _interpreted_priors():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def field_data(seed=0):
    data = ps.simulate(PARAMS, (6, 6, 7), seed)["w"].assign_attrs(units="mm")
    return data.assign_coords(time=pd.date_range("2020-01-01", periods=6, freq="6h"))


def case(name):
    """Return the data and the options of one kind of fit."""
    data = field_data()
    if name == "grid":  # padded, with a gap, transposed and descending
        data[2, 1:3, 2:4] = np.nan
        return data.isel(y=slice(None, None, -1)).transpose("x", "time", "y").astype("f4"), {}
    if name == "tobit":
        return data.clip(min=0) ** 2, {"family": "tobit", "padding": 0}
    if name == "covariates":
        later = pd.date_range("2020-01-01", periods=9, freq="6h")
        wave = xr.DataArray(np.sin(np.arange(9.0)), {"time": later})
        return data, {"covariates": {"wave [m/s]": wave, "east": data["x"]}, "padding": 0}
    if name == "stations":
        rng = np.random.default_rng(0)
        lon, lat = rng.uniform(10, 12, 7), rng.uniform(50, 51, 7)
        coords = {"station": list("abcdefé"), "lon": ("station", lon), "lat": ("station", lat)}
        coords["time"] = xr.date_range("2001-01", periods=6, freq="MS", calendar="noleap")
        data = xr.DataArray(data.values[:, 0], coords, ("time", "station"))
        return data.where(data < 1.5), {"n_modes": 9}
    if name == "priors":
        drift = pm.TruncatedNormal.dist(0, 1, lower=-0.4, upper=0.4)
        priors = {"zeta": pm.Gamma.dist(2, 4), "mu_x": drift}
        return data, {"priors": priors, "padding": 0}
    assert name == "fixed"
    return data.values, {"fixed": PARAMS, "intercept": False, "padding": 0.2}


@pytest.fixture(scope="module")
def fitted():
    fits = {}

    def get(name):
        if name not in fits:
            data, options = case(name)
            fits[name] = ps.fit(data, **options, **QUICK)
        return fits[name]

    return get


def assert_same_draws(a, b):
    # alpha is shifted by multiples of pi for display, which may round its last digit.
    xr.testing.assert_allclose(*(groups_of(f.idata)["posterior"] for f in (a, b)), 0, 1e-14)


def contents(path):
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    return {file: file.read_bytes() for file in files if file.is_file()}


@pytest.mark.parametrize(
    ("name", "suffix"),
    [(name, ".nc") for name in ("grid", "tobit", "covariates", "stations", "priors", "fixed")]
    + [(name, ".zarr") for name in ("covariates", "stations")],
)
@pytest.mark.versions
def test_a_loaded_fit_is_the_same_fit(fitted, tmp_path, name, suffix):
    if suffix == ".zarr":
        pytest.importorskip("zarr")
    fit, path = fitted(name), tmp_path / f"fit{suffix}"
    fit.save(path)
    loaded = ps.load(path)
    assert [p.name for p in tmp_path.iterdir()] == [path.name]
    assert loaded.domain == fit.domain
    xr.testing.assert_identical(loaded.data, fit.data)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    for request in ({"steps": 2}, {"kind": "latent"}):
        a, b = (f.predict(draws=4, random_seed=3, cores=1, **request) for f in (fit, loaded))
        xr.testing.assert_identical(a, b)
    assert_same_draws(*(f.extend(2, cores=1, progressbar=False) for f in (fit, loaded)))


@pytest.mark.parametrize("name", ["grid", "tobit"])
def test_extending_gives_the_draws_of_a_longer_run(fitted, name):
    data, options = case(name)
    longer = ps.fit(data, **options, **QUICK | {"draws": 13})
    assert_same_draws(fitted(name).extend(5, cores=1, progressbar=False), longer)
    assert fitted(name).idata.posterior.sizes["draw"] == 8


@pytest.mark.versions
def test_a_thinned_fit_is_saved_and_extended(tmp_path):
    fit = ps.fit(field_data(), padding=0, **QUICK)
    fit.idata = fit.idata.isel(draw=slice(5, None))
    fit.save(tmp_path / "fit.nc")
    longer = ps.load(tmp_path / "fit.nc").extend(2, progressbar=False).idata.posterior
    np.testing.assert_allclose(longer["zeta"][:, :3], fit.idata.posterior["zeta"])
    assert longer.sizes["draw"] == 5


@pytest.mark.versions
def test_arviz_opens_the_posterior_and_added_groups_are_kept(fitted, tmp_path):
    fit = fitted("covariates").extend(1, progressbar=False)
    set_group(fit.idata, "log_likelihood", ps.checks.log_likelihood(fit).to_dataset())
    fit.save(tmp_path / "fit.nc")
    opened = az.from_netcdf(str(tmp_path / "fit.nc"))
    np.testing.assert_array_equal(opened.posterior["beta"], fit.idata.posterior["beta"])
    assert "rho0" in az.summary(opened).index
    kept = groups_of(ps.load(tmp_path / "fit.nc").idata)["log_likelihood"]
    xr.testing.assert_identical(kept, groups_of(fit.idata)["log_likelihood"])


@pytest.mark.versions
def test_a_prior_that_a_file_cannot_hold_still_predicts_and_resumes(tmp_path):
    parts = [pm.Normal.dist(-0.1, 0.2), pm.Normal.dist(0.1, 0.2)]
    options = {"priors": {"mu_x": pm.Mixture.dist([0.5, 0.5], parts)}, "padding": 0}
    options |= QUICK | {"chains": 1, "draws": 2, "tune": 0, "checkpoint": tmp_path / "fit.nc"}
    fit = ps.fit(field_data(), **options)
    loaded = ps.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(*(f.predict(draws=2, random_seed=0) for f in (fit, loaded)))
    with pytest.raises(ValueError, match="checkpoint="):
        loaded.extend(1)
    with pytest.raises(ValueError, match="other settings or priors"):
        wider = pm.Mixture.dist([0.5, 0.5], [pm.Normal.dist(-0.1, 0.3), pm.Normal.dist(0.1, 0.3)])
        ps.fit(field_data(), **options | {"priors": {"mu_x": wider}})
    resumed = ps.fit(field_data(), **options | {"draws": 3})
    assert_same_draws(resumed, fit.extend(1, progressbar=False))


def test_the_sampler_may_gain_fields(fitted, tmp_path, monkeypatch):
    @dataclass
    class State(chains.ChainState):
        added: np.ndarray = field(default_factory=lambda: np.ones((2, 3)))
        note: str | None = None

    @dataclass(frozen=True)
    class Schedule(chains.Schedule):
        added: int = 7

    fitted("grid").save(tmp_path / "old.nc")
    monkeypatch.setattr(chains, "ChainState", State)
    monkeypatch.setattr(chains, "Schedule", Schedule)
    fit = ps.load(tmp_path / "old.nc")
    (run,) = fit._runs
    assert run.sampler.updates.imputation.added == 7
    states = tuple(replace(s, added=5 * s.added, note="new") for s in run.states)
    ps.Fit([replace(run, states=states)]).save(tmp_path / "new.nc")
    state = ps.load(tmp_path / "new.nc")._runs[0].states[1]
    assert (state.added.tolist(), state.note) == ([[5] * 3] * 2, "new")


def spoil(path, how):
    if how == "truncated":
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    elif how == "empty":
        path.write_bytes(b"")
    elif how == "text":
        path.write_text("time,value\n1,2\n")
    elif how == "other":
        field_data().to_netcdf(path, engine="h5netcdf")
    else:
        with h5py.File(path, "r+") as file:
            if how == "newer":
                file.attrs["format_version"] = record.VERSION + 1
                del file["posterior"]
            elif how == "changed":
                file["posterior/zeta"][0, 0] = 1.0
            else:
                file.attrs["model"] = "{}"


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ("truncated", "truncated"),
        ("empty", "truncated"),
        ("text", "not a pymc_spate fit"),
        ("other", "not a pymc_spate fit"),
        ("newer", "Upgrade"),
        ("changed", "posterior/zeta"),
        ("no model", "damaged"),
    ],
)
def test_a_bad_file_is_refused_and_left_alone(fitted, tmp_path, how, message):
    path = tmp_path / "fit.nc"
    fitted("grid").save(path)
    spoil(path, how)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        ps.load(path)
    with pytest.raises(ValueError, match=message):
        ps.fit(case("grid")[0], checkpoint=path, **QUICK)
    assert contents(tmp_path) == before


def test_zarr_stores_are_replaced_whole_and_checked(fitted, tmp_path):
    pytest.importorskip("zarr")
    path, other = tmp_path / "fit.zarr", tmp_path / "data.zarr"
    fitted("grid").save(path)
    fitted("fixed").save(path)
    path.rename(tmp_path / ".fit.zarr.previous")  # as after a kill between the two renames
    assert_same_draws(ps.load(path), fitted("fixed"))
    (tmp_path / ".fit.zarr.previous").rename(path)
    shutil.rmtree(path / "posterior" / "zeta" / "c")
    with pytest.raises(ValueError, match="damaged"):
        ps.load(path)
    field_data().to_zarr(other, consolidated=False)
    before = contents(other)
    with pytest.raises(IsADirectoryError, match="not a saved fit"):
        fitted("fixed").save(other)
    assert contents(other) == before


def test_a_failed_write_leaves_the_old_file(fitted, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    fitted("grid").save(tmp_path / "fit.nc")
    before = contents(tmp_path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        fitted("tobit").save(tmp_path / "fit.nc")
    assert contents(tmp_path) == before


def test_bad_paths(fitted, tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        ps.load(tmp_path / "absent.nc")
    with pytest.raises(FileNotFoundError, match="Create it"):
        fitted("grid").save(tmp_path / "absent" / "fit.nc")
    with pytest.raises(IsADirectoryError, match="folder"):
        fitted("grid").save(tmp_path)
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(ImportError, match="'zarr' extra"):
        fitted("grid").save(tmp_path / "fit.zarr")
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def checkpointed(tmp_path_factory):
    data, options = case("priors")
    options |= QUICK | {"data": data, "checkpoint": tmp_path_factory.mktemp("own") / "fit.nc"}
    ps.fit(**options)
    return options


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: {"data": data + 1e-3}, "other data"),
        (lambda data: {"data": data.assign_coords(x=data["x"] * 2)}, "other data"),
        (lambda data: {"data": data.where(data["x"] > 0)}, "other data"),
        (
            lambda data: {"priors": case("priors")[1]["priors"] | {"zeta": pm.Gamma.dist(2, 5)}},
            "priors",
        ),
        (lambda data: {"nu": 2}, "other settings"),
        (lambda data: {"chains": 3}, "chains"),
        (lambda data: {"random_seed": 2}, "random_seed"),
    ],
)
def test_a_checkpoint_of_another_fit_is_refused_and_left_alone(checkpointed, change, message):
    before = contents(checkpointed["checkpoint"].parent)
    with pytest.raises(ValueError, match=f"{message}.* left as it is"):
        ps.fit(**checkpointed | change(checkpointed["data"]))
    assert contents(checkpointed["checkpoint"].parent) == before


def test_a_finished_checkpoint_gives_more_draws(checkpointed, fitted):
    longer = ps.fit(**checkpointed | {"draws": 10})
    assert_same_draws(longer, fitted("priors").extend(2, progressbar=False))


def interrupt_at(monkeypatch, iteration):
    """Press Ctrl-C, once, when a chain has made so many updates."""
    advance = Sampler.advance

    def interrupted(sampler, state, *args, **kwargs):
        if state.iteration >= iteration:
            monkeypatch.setattr(Sampler, "advance", advance)
            raise KeyboardInterrupt
        return advance(sampler, state, *args, **kwargs)

    monkeypatch.setattr(Sampler, "advance", interrupted)


def test_ctrl_c_keeps_the_draws(monkeypatch):
    interrupt_at(monkeypatch, 15)
    with pytest.warns(UserWarning, match="so far are kept"):
        fit = ps.fit(field_data(), padding=0, **QUICK | {"draws": 500})
    count = fit.idata.posterior.sizes["draw"]
    assert 3 <= count < 500
    whole = ps.fit(field_data(), padding=0, **QUICK | {"draws": count + 2})
    assert_same_draws(fit.extend(2, progressbar=False), whole)


@pytest.mark.parametrize("name", ["tobit", "stations"])
def test_ctrl_c_in_warm_up_leaves_a_checkpoint_to_resume(fitted, tmp_path, monkeypatch, name):
    data, options = case(name)
    interrupt_at(monkeypatch, 1)
    with pytest.raises(KeyboardInterrupt):
        ps.fit(data, checkpoint=tmp_path / "fit.nc", **options, **QUICK)
    with pytest.raises(ValueError, match="warming up"):
        ps.load(tmp_path / "fit.nc")
    resumed = ps.fit(data, checkpoint=tmp_path / "fit.nc", **options, **QUICK)
    assert_same_draws(resumed, fitted(name))


def test_ctrl_c_in_a_batch_keeps_the_fits_so_far(monkeypatch):
    interrupt_at(monkeypatch, 15)
    with pytest.warns(UserWarning, match="so far are kept|Ctrl-C"):
        fits = ps.fit_many([field_data()] * 3, padding=0, **QUICK | {"draws": 500})
    assert [type(fit) for fit in fits.values()] == [ps.Fit, InterruptedError, InterruptedError]


@pytest.mark.parametrize("seconds_per_update", [0.07, 0.45])
def test_no_more_than_one_interval_is_ever_unsaved(fitted, monkeypatch, seconds_per_update):
    clock, saves, advance, start = [0.0], [0.0], Sampler.advance, fitted("covariates")._runs

    def slow(sampler, state, count):
        clock[0] += count * seconds_per_update
        return advance(sampler, state, count)

    monkeypatch.setattr(Sampler, "advance", slow)
    monkeypatch.setattr(mcmc, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))
    mcmc.MCMC(80).sample(start, lambda _: saves.append(clock[0]), interval=3.0)
    assert 1.5 < np.diff(saves).max() <= 3.0 + 1e-9


@pytest.mark.skipif(sys.platform == "win32", reason="there are no such permissions")
@pytest.mark.parametrize(("name", "mode"), [("a.nc", 0o600), ("a.nc", 0o664), ("a.zarr", 0o700)])
def test_saving_again_keeps_the_permissions_and_syncs_it_all(
    fitted, tmp_path, monkeypatch, name, mode
):
    if name.endswith(".zarr"):
        pytest.importorskip("zarr")
    path, fit, synced = tmp_path / name, fitted("fixed"), []
    fit.save(path)
    path.chmod(mode)
    old = path.stat().st_ino

    def record(descriptor):
        hidden = [folder.stat().st_mode & 0o077 for folder in tmp_path.glob(".*.partial")]
        assert not any(hidden)
        synced.append((os.fstat(descriptor).st_ino, path.stat().st_ino != old))

    monkeypatch.setattr(os, "fsync", record)
    fit.save(path)
    assert path.stat().st_mode & 0o777 == mode
    # The contents before the new file takes the old one's place, and the folder after.
    contents = {(entry.stat().st_ino, False) for entry in [path, *path.rglob("*")]}
    assert set(synced) == contents | {(tmp_path.stat().st_ino, True)}
