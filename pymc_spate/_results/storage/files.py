"""Write groups of labelled arrays to NetCDF or Zarr atomically, and read them back checked."""

import errno
import io
import json
import os
import shutil
import tempfile
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from ..._core.parallel import optional
from ..._data.notices import warn
from .encoding import decode, encode


def _checksums(groups: dict[str, xr.Dataset]) -> dict[str, int]:
    """Return a CRC-32 of each array of numbers, since Zarr reads a lost chunk as a fill value."""
    sums = {}
    for group, arrays in groups.items():
        for name, variable in arrays.variables.items():
            if variable.dtype.kind in "biuf":
                values = np.array(variable.values, "<f8", order="C")
                values[np.isnan(values)] = np.nan  # NaN has many bit patterns
                sums[f"{group}/{name}"] = zlib.crc32(values.data)
    return sums


def write(
    path: str | os.PathLike[str], groups: dict[str, xr.Dataset], attrs: dict[str, Any]
) -> None:
    """Write a NetCDF file, or a Zarr store if the name says so."""
    path = Path(path).resolve()  # replace what a link points to, and not the link
    is_zarr = path.suffix == ".zarr"
    if not path.parent.is_dir():
        raise FileNotFoundError(f"path is in {path.parent}, which does not exist. Create it first.")
    if path.is_dir() and not (is_zarr and _is_replaceable(path, attrs)):
        raise IsADirectoryError(
            f"path {path} is a folder that is not a saved fit, and is left as it is. Give another "
            "name, such as fit.nc or fit.zarr."
        )
    groups = {name: encode(group) for name, group in groups.items()}
    root = xr.Dataset(attrs=attrs | {"checksums": json.dumps(_checksums(groups))})
    tree = xr.DataTree.from_dict({"/": root} | groups)
    contents = _as_zarr(tree) if is_zarr else _as_netcdf(tree)
    with replacing(path) as new:
        for name, content in contents.items():
            (new / name).parent.mkdir(parents=True, exist_ok=True)
            (new / name).write_bytes(content)


def _as_netcdf(tree: xr.DataTree) -> dict[str, memoryview]:
    """Return the file's bytes. After a write to disk has failed, HDF5 crashes the process."""
    file = io.BytesIO()
    # Beside a Dask client, `to_netcdf` would ask the cluster for a lock on the file's name.
    with h5netcdf.File(file, "w") as root:
        for node in tree.subtree:
            store = xr.backends.H5NetCDFStore(root, group=node.path, mode="w")
            node.to_dataset(inherit=False).dump_to_store(store)
    return {".": file.getbuffer()}


def _as_zarr(tree: xr.DataTree) -> dict[str, memoryview]:
    """Return the bytes of each file in the store. After one write has failed, Zarr's go on."""
    optional("zarr", "zarr")
    buffers: dict[str, Any] = {}
    store = optional("zarr.storage", "zarr").MemoryStore(buffers)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*Zarr V3 specification")
        tree.to_zarr(store, consolidated=False, zarr_format=3)
    return {name: buffer.as_numpy_array().data for name, buffer in buffers.items()}


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a name to write to, then rename it, so that a kill leaves the old file or the new."""
    # No other user can look into this folder, before the file has its permissions.
    with tempfile.TemporaryDirectory(".partial", f".{path.name}.", path.parent) as folder:
        yield (new := Path(folder) / path.name)
        for entry in [*new.rglob("*"), new]:
            _sync(entry)
        if exists(path):
            _copy_access(_source(path), new)
        if new.is_dir() and path.exists():  # a folder takes two renames; `read` knows both names
            _remove(_aside(path))
            path.rename(_aside(path))
        new.replace(path)
    _sync(path.parent)
    _remove(_aside(path))


@contextmanager
def warning_of_failure(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn a failed write into a warning, so that a run which saves as it goes is not lost."""
    try:
        yield
    except OSError as error:
        warn(
            f"{path} could not be written ({error.strerror or error}). The run goes on, and any "
            "earlier file is as it was. Make room there, or save the result somewhere else.",
            UserWarning,
        )


def _sync(path: Path) -> None:
    """Put a file's bytes, or a folder's names, on the disk. Not every system can do the latter."""
    is_folder = path.is_dir()
    try:
        descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if not is_folder or error.errno not in (errno.EACCES, errno.EINVAL, errno.ENOTSUP):
            raise


def _copy_access(old: Path, new: Path) -> None:
    """Give a new file the old one's permissions, and its group and owner where that is allowed."""
    with suppress(AttributeError, OSError):
        os.chown(new, -1, old.stat().st_gid)
        os.chown(new, old.stat().st_uid, -1)
    if old.is_dir() == new.is_dir():
        shutil.copymode(old, new)


def _is_replaceable(folder: Path, attrs: dict[str, Any]) -> bool:
    """Say whether a folder is empty, or is a store of the same format."""
    try:
        old = json.loads((folder / "zarr.json").read_bytes())["attributes"]["format"]
    except (OSError, ValueError, KeyError):
        return not any(folder.iterdir())
    return bool(old == attrs["format"])


def _aside(path: Path) -> Path:
    return path.with_name(f".{path.name}.previous")


def _source(path: Path) -> Path:
    return path if path.exists() else _aside(path)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def remove_leftovers(path: str | os.PathLike[str]) -> None:
    """Delete the partial files of writes that were killed."""
    path = Path(path)
    for other in path.parent.glob(".*.partial"):
        if other.name.rsplit(".", 2)[0] == f".{path.name}":
            _remove(other)


def exists(path: str | os.PathLike[str]) -> bool:
    """Say whether `read` would find something."""
    return _source(Path(path)).exists()


@contextmanager
def _reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Give one clear error for the many that a broken file can raise."""
    try:
        yield
    except (PermissionError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(
            f"{path} cannot be read: it is truncated or damaged, or is not a pymc_spate fit. It "
            f"was left as it is. ({error})"
        ) from error


def read(
    path: str | os.PathLike[str], accept: Callable[[dict[Any, Any]], None]
) -> tuple[dict[str, xr.Dataset], dict[Any, Any]]:
    """Return a file's groups and attributes. ``accept`` may refuse it before any array is read."""
    if not (source := _source(Path(path))).exists():
        raise FileNotFoundError(f"path {path} does not exist.")
    if source.is_dir():
        optional("zarr", "zarr")
    with _reading(path), _open(source, None) as root:
        attrs = dict(root.get_attrs())
        names = list(root.ds.group_keys() if source.is_dir() else root.ds.groups)
    accept(attrs)
    with _reading(path):
        stored, known = {}, {}
        for group in names:
            with _open(source, group) as store:
                stored[group] = xr.Dataset(store.get_variables(), attrs=store.get_attrs()).load()
        found = _checksums(stored)
        for key, checksum in json.loads(attrs["checksums"]).items():
            group, _, name = key.partition("/")
            known[escaped := name.replace("/", "%2F")] = name  # as format 1 stored it
            if found.get(f"{group}/{escaped}") != checksum:
                raise ValueError(f"{key} is not as it was written")
        return {name: decode(group, known) for name, group in stored.items()}, attrs


def _open(source: Path, group: str | None) -> Any:
    """Open a group as it is stored. `xarray.open_dataset` always acts on some attributes."""
    if source.is_dir():
        return xr.backends.ZarrStore.open_group(source, "r", group=group, consolidated=False)
    return xr.backends.H5NetCDFStore.open(str(source), group=group, phony_dims="access")
