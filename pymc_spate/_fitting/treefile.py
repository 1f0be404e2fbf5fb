"""Write groups of labelled arrays to NetCDF or Zarr atomically, and read them back unchanged."""

from __future__ import annotations

import json
import os
import shutil
import uuid
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .parallel import optional

# NetCDF reads "/" as a group, and decoding would otherwise change a time axis's own type.
_SLASH, _TIME_TYPE = "%2F", "pymc_spate_time_type"
_CHECKSUMS = "checksums"
_ENCODING_ATTRS = {"_FillValue", "missing_value", "scale_factor", "add_offset", "coordinates"}


def _plain_attrs(attrs: dict[Any, Any]) -> dict[str, Any]:
    """Keep strings and numbers, and turn whatever else a file cannot hold into text."""
    plain = {}
    for key, value in attrs.items():
        if key not in _ENCODING_ATTRS:
            numeric = isinstance(value, int | float | np.number | np.ndarray)
            numeric = numeric and np.asarray(value).dtype.kind in "iuf"
            plain[str(key)] = np.asarray(value).tolist() if numeric else str(value)
    return plain


def _renamed(group: xr.Dataset, old: str, new: str) -> xr.Dataset:
    names = {*group.variables, *group.dims}
    return group.rename({n: str(n).replace(old, new) for n in names if old in str(n)})


def _encodable(group: xr.Dataset) -> xr.Dataset:
    variables = {}
    for name, variable in group.variables.items():
        values, attrs = np.asarray(variable.values), _plain_attrs(variable.attrs)
        is_cftime = values.dtype.kind == "O" and values.size and hasattr(values.flat[0], "calendar")
        if values.dtype.kind in "Mm" or is_cftime:
            attrs = {key: value for key, value in attrs.items() if key not in ("units", "calendar")}
            attrs[_TIME_TYPE] = "cftime" if is_cftime else str(values.dtype)
        elif values.dtype.kind in "OT":
            values = np.array([str(value) for value in values.flat], dtype=object).reshape(
                values.shape
            )
        variables[name] = xr.Variable(variable.dims, values, attrs)
    coords = {name: variables.pop(name) for name in group.coords}
    return _renamed(xr.Dataset(variables, coords, _plain_attrs(group.attrs)), "/", _SLASH)


def _decoded(group: xr.Dataset) -> xr.Dataset:
    for name, variable in dict(group.variables).items():
        kind = variable.attrs.pop(_TIME_TYPE, None)
        if kind is not None:
            coder = xr.coders.CFDatetimeCoder(use_cftime=kind == "cftime")
            single = xr.Dataset({"value": variable.to_base_variable()})
            times = xr.decode_cf(single, decode_times=coder, decode_timedelta=True)[
                "value"
            ].variable
            times = times if kind == "cftime" else times.astype(kind)
            group = (
                group.assign_coords({name: times})
                if name in group.coords
                else group.assign({name: times})
            )
    return _renamed(group, _SLASH, "/").drop_encoding()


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


def _is_zarr(path: Path) -> bool:
    return path.suffix == ".zarr"


def write(
    path: str | os.PathLike[str], groups: dict[str, xr.Dataset], attrs: dict[str, Any]
) -> None:
    """Write beside the target and then rename, so that a kill leaves the old file or the new."""
    path = Path(path)
    if path.is_symlink():  # replace what it points to, and not the link
        path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"path is in {path.parent}, which does not exist. Create it first.")
    if path.is_dir() and not (_is_zarr(path) and _is_replaceable(path, attrs)):
        raise IsADirectoryError(
            f"path {path} is a folder that is not a saved fit, and is left as it is. Give another "
            "name, such as fit.nc or fit.zarr."
        )
    attrs = attrs | {_CHECKSUMS: json.dumps(_checksums(groups))}
    tree = xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs=attrs)} | {n: _encodable(g) for n, g in groups.items()}
    )
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        if _is_zarr(path):
            optional("zarr", "zarr")
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", message=".*Zarr V3 specification")
                tree.to_zarr(partial, consolidated=False, zarr_format=3)
            _swap_folder(partial, path)
        else:
            tree.to_netcdf(partial, engine="h5netcdf")
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        _remove(partial)


def _is_replaceable(folder: Path, attrs: dict[str, Any]) -> bool:
    """Say whether a folder is empty, or is a store of the same format."""
    try:
        old = json.loads((folder / "zarr.json").read_bytes())["attributes"]["format"]
    except (OSError, ValueError, KeyError):
        return not any(folder.iterdir())
    return bool(old == attrs["format"])


def _aside(path: Path) -> Path:
    return path.with_name(f".{path.name}.previous")


def _swap_folder(new: Path, path: Path) -> None:
    """Replace a folder, which takes two renames. Between them, `read` finds the one set aside."""
    if path.exists():
        _remove(_aside(path))
        path.rename(_aside(path))
    new.rename(path)
    _remove(_aside(path))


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
    return Path(path).exists() or _aside(Path(path)).exists()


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
    if not exists(path):
        raise FileNotFoundError(f"path {path} does not exist.")
    source = Path(path) if Path(path).exists() else _aside(Path(path))
    options: dict[str, Any] = {"engine": "h5netcdf", "phony_dims": "access"}
    if source.is_dir():
        optional("zarr", "zarr")
        options = {"engine": "zarr", "consolidated": False}
    with _reading(path):
        tree = xr.open_datatree(source, decode_times=False, decode_timedelta=False, **options)
    with tree:
        attrs = dict(tree.attrs)
        accept(attrs)
        with _reading(path):
            groups = {n: _decoded(node.to_dataset().load()) for n, node in tree.children.items()}
            found = _checksums(groups)
            for name, checksum in json.loads(attrs[_CHECKSUMS]).items():
                if found.get(name) != checksum:
                    raise ValueError(f"{name} is not as it was written")
    return groups, attrs
