"""A file that a fit writes as it goes, and resumes from."""

import hashlib
import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._data.times.clock import elapsed
from ..._inference.mcmc import Chains
from ..._model.specification import Specification
from ..groups import to_groups
from . import files, record
from .encoding import to_json


class Checkpoint:
    """The arguments of `fit` that ask for one. With no ``path``, it does nothing."""

    def __init__(self, path: str | os.PathLike[str] | None, interval: float, seed: Any) -> None:
        self.path, self.interval = path, 60.0 if path is None else interval
        self.seed = seed if isinstance(seed, int) else None
        if not self.interval > 0:
            raise ValueError("checkpoint_interval must be a positive number of seconds.")
        if path is not None and not Path(path).parent.is_dir():
            raise FileNotFoundError(f"checkpoint is in a folder that does not exist: {path}")
        if path is not None and not os.access(Path(path).parent, os.W_OK):
            raise PermissionError(f"checkpoint is in a folder that cannot be written to: {path}")

    def write(self, run: Chains) -> None:
        """Save the chains so far, or warn if that fails."""
        if self.path is not None:
            with files.warning_of_failure(self.path):
                record.write(self.path, (run,), to_groups(run), self.seed)

    def resume(
        self, spec: Specification, chains: int, method: str, is_plain: bool
    ) -> Chains | None:
        """Return the saved chains, if there are any. They must come from the same call.

        One that ``is_plain`` leaves the support open, so it keeps an earlier release's basis and
        static parts. A file from before there was a choice of link keeps its link.
        """
        if self.path is None:
            return None
        run = None
        if files.exists(self.path):
            (*others, run), _, seed, version = record.read(self.path)
            model = run.sampler.model
            if is_plain and model.spec.neighbours is None:
                spec = replace(spec, static=model.spec.static, neighbours=None)
            if version < 8:
                spec = replace(
                    spec, link_centre=None, static=model.spec.static if is_plain else spec.static
                )
            if "neighbours" in spec.may_add and spec.neighbours and model.spec.neighbours:
                spec = replace(spec, neighbours=max(spec.neighbours, model.spec.neighbours))
            if "nu" in spec.may_add and model.spec.nu == "free":
                spec = replace(spec, nu="free")
            if spec.drift == model.spec.drift == "varying":
                spec = replace(spec, velocity_field=model.spec.velocity_field)
            spec = spec.lagrangian()
            same = {
                "hurdle='separate'": not others,
                "other data or covariates": _data_digest(model.spec) == _data_digest(spec),
                "other settings or priors": _settings(model.spec) == _settings(spec),
                "another method": run.sampler.method == method,
                "another number of chains": len(run.states) == chains,
                "another random_seed": None in (seed, self.seed) or seed == self.seed,
            }
            for what, agrees in same.items():
                if not agrees:
                    raise ValueError(
                        f"checkpoint {self.path} was made with {what}, and is left as it is. Give "
                        "another path, or delete it to start again."
                    )
            # The run keeps its map and its step, which an earlier release may have chosen.
            old = model.spec.observations
            kept = {name: getattr(old, name) for name in ("projection", "x", "y", "clock")}
            spec = replace(spec, observations=replace(spec.observations, **kept))
            solver = replace(model.solver, observations=spec.observations)
            priors = replace(model.priors, user=spec.user_priors)
            model = replace(model, spec=spec, solver=solver, priors=priors)
            run = replace(run, sampler=replace(run.sampler, model=model))
        files.remove_leftovers(self.path)
        return run


def _data_digest(spec: Specification) -> str:
    data, digest = spec.observations, hashlib.sha256()
    first = data.clock.times[0]
    times = elapsed(data.times, first)
    x, y = (data.ordered[name].values.astype(float) for name in (data.labels.x, data.labels.y))
    others = [shift.at_data for shift in spec.shifts]
    others += [] if spec.family.trials is None else [spec.family.trials]
    for array in (data.values, data.seen, x, y, times, spec.design, *others):
        digest.update(np.nan_to_num(array).tobytes())
    first = np.datetime_as_string(first, "auto") if isinstance(first, np.datetime64) else first
    return f"{digest.hexdigest()} {first} {data.labels.geographic} {list(spec.covariates)}"


def _settings(spec: Specification) -> Any:
    settings = json.loads(to_json(record.describe(spec)))
    priors = {name: (own["recipe"], own["text"]) for name, own in settings["custom"].items()}
    return settings | {"custom": priors}
