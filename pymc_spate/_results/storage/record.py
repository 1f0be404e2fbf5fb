"""A fit as a tree of groups, and back."""

import json
import os
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._inference.mcmc import Chains
from ..._model.hurdle import PREFIXES, values_of, whole_of
from ..groups import Groups, as_group, groups_of_set
from . import files, migration
from .chains import restore_chains, store_chains
from .encoding import to_json
from .migration import Record
from .model import restore_model, store_model

FORMAT, VERSION = "pymc_spate fit", 10
_PRIVATE = "spate_"


class Saved(NamedTuple):
    """What a file holds."""

    runs: tuple[Chains, ...]  # one for each observation set
    groups: Groups  # ArviZ's
    seed: int | None
    version: int


def write(
    path: str | os.PathLike[str], runs: Sequence[Chains], groups: Groups, seed: int | None = None
) -> None:
    """Save chains, with the ArviZ groups made from them and the seed that they started from."""
    record: Record = {"seed": seed}
    tree = groups | {
        "observed_data": as_group(whole_of([r.model.spec for r in runs]).observations.source)
    }
    for run in runs:
        observed = run.model.spec.observed
        (of_model, model_groups), (of_chains, chain_groups) = (
            store_model(run.model),
            store_chains(run),
        )
        record |= {observed.name: of_model | of_chains} if observed.prefix else of_model | of_chains
        for name, group in (model_groups | chain_groups).items():
            tree[_PRIVATE + observed.prefix + name] = group
    files.write(path, tree, {"format": FORMAT, "format_version": VERSION, "model": to_json(record)})


def read(path: str | os.PathLike[str]) -> Saved:
    """Open a file of this format or an earlier one."""

    def accept(attrs: dict[str, Any]) -> None:
        version = attrs.get("format_version")
        if str(attrs.get("format")) != FORMAT or not isinstance(version, int | np.integer):
            raise ValueError(f"{path} is not a pymc_spate fit. Pass a file that Fit.save wrote.")
        if version > VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this release reads up to {VERSION}. "
                "Upgrade pymc_spate."
            )

    tree, attrs = files.read(path, accept)
    version = int(attrs["format_version"])
    try:
        record, tree = migration.migrated(version, json.loads(attrs["model"]), tree)
        names = PREFIXES if "presence" in record else ("",)
        runs, seed = tuple(_restore(name, record, tree) for name in names), record["seed"]
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is a damaged fit ({error!r}). Use another copy.") from error
    for message in migration.cut_priors(runs[-1].model):
        warnings.warn(f"{path}: {message}", stacklevel=3)
    groups = {name: group for name, group in tree.items() if not name.startswith(_PRIVATE)}
    return Saved(runs, groups, seed, version)


def _restore(name: str, record: Record, tree: Groups) -> Chains:
    """Return the chains of the observation set that has some name, or of the only one."""
    prefix = PREFIXES.get(name, "")
    private = {
        key.removeprefix(_PRIVATE + prefix): group
        for key, group in tree.items()
        if key.startswith(_PRIVATE + prefix)
    }
    (source,) = tree["observed_data"].data_vars.values()
    source = values_of(source, name)
    groups = groups_of_set(tree, name, source) if name else tree
    record = record[name] if prefix else record
    return restore_chains(restore_model(record, private, source, name), record, private, groups)
