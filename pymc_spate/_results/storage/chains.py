"""`Chains`, apart from their model, as a record and some groups, and back."""

from dataclasses import asdict, fields
from typing import TypeVar

import numpy as np
import xarray as xr

from ..._inference.chain import STATS, ChainState
from ..._inference.importance import Resampled
from ..._inference.joint_move import JointMoveSettings
from ..._inference.laplace import GaussianSampler
from ..._inference.latent import LatentUpdates
from ..._inference.mcmc import Chains
from ..._inference.sampler import Sampler
from ..._inference.skew import Skewed
from ..._inference.whitened import Trajectory
from ..._model.model import Model
from ..._solvers.imputation import Schedule
from ..groups import Groups, parameter_draws
from .migration import Record

# Names for the axes of a chain's arrays.
_STATE_DIMS = {
    "z": ("coordinate",),
    "imputed": ("cell",),
    "effects": ("effect",),
    "factor": ("coordinate", "direction"),
    "curvatures": ("window", "coordinate", "direction"),
    "path": ("update", "coordinate"),
}

_Dataclass = TypeVar("_Dataclass", ChainState, Schedule)


def store_chains(run: Chains) -> tuple[Record, Groups]:
    """Return the record of some chains, and their private groups."""
    sampler, updates = run.sampler, run.sampler.updates
    arrays = {}
    for name in sorted(vars(run.states[0]).keys() - {"rng"}):
        values = np.array([getattr(state, name) for state in run.states])
        axes = _STATE_DIMS.get(name, [f"{name}_axis_{i}" for i in range(1, values.ndim)])
        arrays[name] = ("chain", *axes), values
    record: Record = {
        "plan": {
            "tune": sampler.tune,
            "schedule": asdict(updates.imputation),
            "field": updates.field,
            "effects": updates.effects,
        },
        "joint_move": sampler.joint_settings and sampler.joint_settings._asdict(),
        "chains": [{"rng": state.rng} for state in run.states],
        "laplace": None,
        "shape": None,
    }
    # The posterior has angles and drifts moved by whole periods, which cannot be undone exactly.
    draws = xr.Dataset({"values": (("chain", "draw", "parameter"), run.draws)})
    groups = {"sampler": xr.Dataset(arrays), "draws": draws}
    if isinstance(sampler, GaussianSampler):
        record |= {"laplace": sampler.check, "shape": sampler.shape and asdict(sampler.shape)}
        if sampler.effect_draws is not None:
            groups["effect_draws"] = xr.Dataset(
                {"values": (("draw", "effect"), sampler.effect_draws)}
            )
    return record, groups


def restore_chains(model: Model, record: Record, private: Groups, groups: Groups) -> Chains:
    """Undo `store_chains`, given ArviZ's ``groups`` too."""
    states = []
    for chain, rest in enumerate(record["chains"]):
        parts = {str(name): array.values[chain] for name, array in private["sampler"].items()}
        arrays = {name: x if x.ndim else x.item() for name, x in parts.items()}
        states.append(_build(ChainState, rest | arrays))

    sampled = groups["sample_stats"]
    absent = xr.zeros_like(sampled["diverging"], float) + np.nan
    stats = np.stack([sampled.get(name, absent).values.astype(float) for name in STATS], axis=-1)
    draws, exact = parameter_draws(model.spec, groups["posterior"]), private.get("draws")
    if exact is not None and exact["values"].shape == draws.shape:  # unless they were thinned
        draws = exact["values"].values
    return Chains(_restore_sampler(model, record, private), tuple(states), draws, stats)


def _build(kind: type[_Dataclass], record: Record) -> _Dataclass:
    """Build a record of the sampler. Fields that an older file lacks take their defaults."""
    return kind(
        **{field.name: record[field.name] for field in fields(kind) if field.name in record}
    )


def _restore_sampler(model: Model, record: Record, private: Groups) -> Sampler:
    plan = record["plan"]
    updates = LatentUpdates(
        _build(Schedule, plan["schedule"]), Trajectory(*plan["field"]), Trajectory(*plan["effects"])
    )
    if record["laplace"] is None:
        joint = record["joint_move"]
        settings = joint and JointMoveSettings(**{name: np.array(x) for name, x in joint.items()})
        return Sampler(model, updates, plan["tune"], joint_settings=settings)
    shape = record["shape"]
    if shape is not None:
        scores = shape["scores"]
        resampled = scores and Resampled(np.array(scores["points"]), scores["blur"])
        shape = Skewed(np.array(shape["curves"]), resampled)
    effect_draws = private["effect_draws"]["values"].values if "effect_draws" in private else None
    return GaussianSampler(model, updates, plan["tune"], record["laplace"], shape, effect_draws)
