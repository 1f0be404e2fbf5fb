"""A file that a fit writes as it goes, and resumes from."""

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..._data.times.clock import elapsed
from ..._inference.mcmc import Chains
from ..._model.options import ModelOptions
from ..._model.specification import Specification
from ..groups import to_groups
from . import files, record, restart
from .encoding import to_json
from .migration import Record
from .model import settings_of


class Checkpoint:
    """The arguments of `fit` that ask for one. With no ``path``, it does nothing."""

    def __init__(self, path: str | os.PathLike[str] | None, interval: float, seed: object) -> None:
        self.path, self.interval = path, 60.0 if path is None else interval
        self.seed = seed if isinstance(seed, int) else None
        if not self.interval > 0:
            raise ValueError("checkpoint_interval must be a positive number of seconds.")
        if path is not None and not Path(path).parent.is_dir():
            raise FileNotFoundError(f"checkpoint is in a folder that does not exist: {path}")
        if path is not None and not os.access(Path(path).parent, os.W_OK):
            raise PermissionError(f"checkpoint is in a folder that cannot be written to: {path}")

    def write(self, runs: Sequence[Chains]) -> None:
        """Save the chains so far, or warn if that fails."""
        if self.path is not None:
            with files.warning_of_failure(self.path):
                record.write(self.path, runs, to_groups(runs), self.seed)

    def resume(
        self, specs: Sequence[Specification], options: ModelOptions, chains: int, method: str
    ) -> list[Chains] | None:
        """Return the saved chains of each set, if any. They must be from the same call."""
        if self.path is None:
            return None
        runs = None
        if files.exists(self.path):
            saved = record.read(self.path)
            hurdle = "hurdle='separate'" if len(saved.runs) > 1 else "a single field"
            self._require(hurdle, len(saved.runs) == len(specs))
            runs = []
            for run, spec in zip(saved.runs, specs, strict=True):
                old, spec = (
                    run.model.spec,
                    _as_settled(spec, options, run.model.spec, saved.version),
                )
                self._require("other data or covariates", _data_digest(old) == _data_digest(spec))
                self._require("other settings or priors", _settings(old) == _settings(spec))
                self._require("another method", run.sampler.method == method)
                self._require("another number of chains", len(run.states) == chains)
                seeds = saved.seed, self.seed
                self._require("another random_seed", None in seeds or saved.seed == self.seed)
                runs.append(restart.resumable(_under(spec, run)))
        files.remove_leftovers(self.path)
        return runs

    def _require(self, otherwise: str, agrees: bool) -> None:
        if not agrees:
            raise ValueError(
                f"checkpoint {self.path} was made with {otherwise}, and is left as it is. Give "
                "another path, or delete it to start again."
            )


def _as_settled(
    spec: Specification, options: ModelOptions, saved: Specification, version: int
) -> Specification:
    """Return a call's model with what it leaves open as a saved fit of some format has it."""
    field, old = spec.field, saved.field
    is_open = isinstance(options.static, str) and options.neighbours is None
    if is_open and (old.neighbours is None or version < 8):
        field = replace(field, static=old.static)
    if is_open and old.neighbours is None:  # as stations had, before the Vecchia approximation
        field = replace(field, solver=old.solver, neighbours=None)
    if "neighbours" in spec.may_add and field.neighbours and old.neighbours:
        field = replace(field, neighbours=max(field.neighbours, old.neighbours))
    if "nu" in spec.may_add and old.nu == "free":
        field = replace(field, nu="free")
    if field.drift == old.drift == "varying":
        field = replace(field, velocity_field=old.velocity_field)
    observed = replace(spec.observed, link_centre=None) if version < 8 else spec.observed
    return replace(spec, observed=observed, field=field).in_lagrangian_frame()


def _under(spec: Specification, run: Chains) -> Chains:
    """Give saved chains the call's own labels, covariates and priors, which a file may lack."""
    # They keep their map and their step, which an earlier release may have chosen.
    model, old = run.model, run.model.spec.observations
    data = replace(spec.observations, projection=old.projection, x=old.x, y=old.y, clock=old.clock)
    model = replace(
        model,
        spec=replace(spec.on(data), slow_drift=model.spec.slow_drift),
        solver=replace(model.solver, observations=data),
        priors=replace(model.priors, user=spec.priors.user),
    )
    return replace(run, sampler=replace(run.sampler, model=model))


def _data_digest(spec: Specification) -> str:
    observed, data, digest = spec.observed, spec.observations, hashlib.sha256()
    first = data.clock.times[0]
    x, y = (data.ordered[name].values.astype(float) for name in (data.labels.x, data.labels.y))
    arrays = [data.values, data.seen, x, y, elapsed(data.times, first), observed.columns]
    # Any coefficients that differ from each other tell one design from another.
    for term, design in zip(observed.linear_terms, observed.designs, strict=True):
        arrays.append(design.dot(np.sqrt(np.arange(len(spec.slots_of(term.name))) + 1.0)))
    if spec.likelihood.trials is not None:
        arrays.append(spec.likelihood.trials)
    for array in arrays:
        digest.update(np.nan_to_num(array).tobytes())
    first = np.datetime_as_string(first, "auto") if isinstance(first, np.datetime64) else first
    names = list(observed.predictors.covariates)
    return f"{digest.hexdigest()} {first} {data.labels.geographic} {names}"


def _settings(spec: Specification) -> Record:
    settings = json.loads(to_json(settings_of(spec)))
    priors = {name: (prior["recipe"], prior["text"]) for name, prior in settings["custom"].items()}
    return settings | {"custom": priors}
