"""Bring what an earlier format holds up to date."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._core.spectrum import PARAMETERS
from ..._data.formulas import Expression, Syntax
from ..._data.labels import USUAL_NAMES, is_dated
from ..._model.model import Model
from ..._pymc.priors import PyMCDensity
from ..groups import Groups

Record = dict[str, Any]  # as JSON holds it

_GROUP = re.compile(r"(?:^|\+)\s*\(([^()|]*)\|((?:[^()|]|\([^()]*\))*)\)\s*(?=$|[-+])")


def from_format_1(record: Record, tree: Groups) -> tuple[Record, Groups]:
    """Name the parameters, which were listed in one order whether the model had them or not."""
    labels = [*PARAMETERS, "lam", "intercept", *(f"beta[{name}]" for name in record["covariates"])]
    priors = [{"kind": prior.pop("family"), **prior} for prior in record["priors"]]
    record["priors"] = dict(zip(labels, priors, strict=True))
    record["guide"] = record["guide"] and dict(zip(labels, record["guide"], strict=True))
    for name in {"lam", "intercept"} - set(tree["posterior"]):
        del record["settings"]["fixed"][name]
    # A coordinate with a space in its name was not marked as one.
    data = tree["observed_data"]
    name = "observed" if "observed" in data.data_vars else record["data_name"]
    name = name if name in data.data_vars else name.replace("%2F", "/")
    return record, tree | {"observed_data": data.set_coords(set(data.data_vars) - {name})}


def from_format_2(record: Record, tree: Groups) -> Record:
    """Name the axes, which were known by their names or an ``axis`` attribute alone."""
    (data,) = tree["observed_data"].data_vars.values()
    names: dict[str, Any] = {}
    for axis, usual in USUAL_NAMES.items():
        among = [*data.dims]
        if axis != "T" and data.ndim == 2:
            among = [
                n for n, own in data.coords.items() if own.ndim == 1 and names["T"] not in own.dims
            ]
        found = [name for name in among if str(data[name].attrs.get("axis")).upper() == axis]
        found += [name for name in among if str(name).strip().lower() in usual]
        names[axis] = [*found, *(name for name in among if is_dated(data[name]))][0]
    space = dict.fromkeys(data[names[axis]].dims[0] for axis in "YX")
    labels = {"time": names["T"], "y": names["Y"], "x": names["X"], "space": [*space]}
    labels["geographic"] = record["domain"]["projection"] is not None
    return record | {"labels": labels, "settings": record["settings"] | {"threshold": None}}


def from_format_3(record: Record) -> Record:
    """State what every fit was: drawn by MCMC, on a basis, with no static part."""
    settings = record["settings"] | {"static": [], "neighbours": None}
    return record | {"settings": settings, "plane": None, "laplace": None}


def from_format_4(record: Record) -> Record:
    """State that no sampler carried its missing cells."""
    return record | {"carried": None}


def from_format_5(record: Record) -> Record:
    """State that every field was of the first order, with one drift."""
    settings = record["settings"] | {"order": 1, "drift": "constant"}
    return record | {"settings": settings, "current": None}


def from_format_6(record: Record) -> Record:
    """State that every covariate had a slope of its own."""
    absent = dict.fromkeys(("formula", "offset", "trials"))
    return record | {"settings": record["settings"] | absent, "coding": {}}


def from_format_7(record: Record) -> Record:
    """State that no link was tempered, no Gaussian skewed, and no model only spatial."""
    presence = {"presence": from_format_7(record["presence"])} if "presence" in record else {}
    settings = record["settings"] | {"link_centre": None, "is_spatial": False}
    return record | {"settings": settings, "shape": None, "slow_drift": None} | presence


def from_format_8(record: Record) -> Record:
    """State that any formula was read by formulaic's rules, which differ from R's in places."""
    presence = {"presence": from_format_8(record["presence"])} if "presence" in record else {}
    return record | {"formula_as_in_r": False} | presence


def from_format_9(record: Record, tree: Groups, prefix: str = "spate_") -> tuple[Record, Groups]:
    """Name the solver and the sampler's parts, and take random effects out of the coordinates."""
    record, tree, settings = dict(record), dict(tree), record["settings"]
    if "presence" in record:
        record["presence"], tree = from_format_9(record["presence"], tree, "spate_presence_")
    if plane := record["plane"]:
        solver, state = "vecchia", {"reference": plane["guide"], "apart": plane["apart"]}
    else:
        solver = "spectral" if len(record["labels"]["space"]) == 2 else "low_rank"
        state = {"n_modes": record["n_modes"]}
    schedule = record["plan"]["schedule"]
    field = [schedule.get("step", 0.0), schedule.get("steps", 0)]
    record |= {
        "settings": settings | {"solver": solver},
        "solver": state,
        "anisotropy": record["anisotropy"].replace("plane", "log_matrix"),
        "reference": record["guide"],
        "joint_move": record["carried"],
        "velocity_field": record["current"],
        "plan": record["plan"] | {"field": field, "effects": [0.5, 0]},
    }
    if record["velocity_field"]:
        tree[f"{prefix}velocity_field"] = tree.pop(f"{prefix}current")

    chains = tree[f"{prefix}sampler"].rename(unseen="imputed")
    chains["effects"] = ("chain", "effect"), np.empty((chains.sizes["chain"], 0))
    free = [label for label, prior in record["priors"].items() if prior["kind"] != "fixed"]
    kept = [i for i, label in enumerate(free) if not label.startswith("effect_")]
    if len(kept) < len(free):  # `restart` sets such chains up again, if they are to go on
        chains = chains.isel(coordinate=kept, direction=kept)
        record |= {"shape": None, "joint_move": None}
        tree.pop(f"{prefix}draws", None)  # whose columns were in another order
    return record, tree | {f"{prefix}sampler": chains}


def migrated(version: int, record: Record, tree: Groups) -> tuple[Record, Groups]:
    """Return what a file of some format version holds, as the present one would have it."""
    if version == 1:
        record, tree = from_format_1(record, tree)
    if version <= 2:
        record = from_format_2(record, tree)
    of_record = (
        from_format_3,
        from_format_4,
        from_format_5,
        from_format_6,
        from_format_7,
        from_format_8,
    )
    for last_version, migrate in enumerate(of_record, 3):
        if version <= last_version:
            record = migrate(record)
    return from_format_9(record, tree) if version <= 9 else (record, tree)


def formulaic_syntax(text: str) -> Syntax:
    """Return what a formula meant before format 9. Nothing in it is run."""
    import formulaic  # slow to load, and needed only for a formula

    factors: dict[str, Expression] = {}

    def terms_of(part: str) -> list[tuple[str, ...]]:
        terms: Any = formulaic.Formula(part.strip() or "1")
        for factor in (factor for term in terms if str(term) != "1" for factor in term.factors):
            is_name = factor.eval_method.value == "lookup"
            factors.setdefault(factor.expr, Expression(factor.expr, is_name, sorts_knots=False))
        return [tuple(f.expr for f in term.factors if str(term) != "1") for term in terms]

    # formulaic evaluates parts of a left-hand side as it parses, so it is never given one.
    right = " ".join(text.split()).split("~")[-1]
    groups = dict.fromkeys(term for _, by in _GROUP.findall(right) for term in terms_of(by) if term)
    if "|" in (rest := _GROUP.sub("", right)):
        raise ValueError("its formula has a group that is not a term of its own")
    terms = terms_of(rest)
    return Syntax(text, "", () in terms, (*filter(None, terms),), (*groups,), factors, False)


def cut_priors(model: Model) -> Iterator[str]:
    """Name each prior that format 1's release cut short, at the image of 700, where it had mass."""
    for name, prior in model.priors.user.items():
        ends = np.array([[prior.lower], [prior.upper]]).repeat(len(prior.typical), axis=1)
        was_cut = np.isclose(prior.upper, [700, 700 % (2 * np.pi)])
        if was_cut.any() and prior.lower == -prior.upper and isinstance(prior.logp, PyMCDensity):
            beyond = [prior.logp(1.001 * end) for end in ends]
            if max(beyond) > prior.logp(np.clip(prior.typical, *ends)) - 10:
                yield (
                    f"this fit was drawn with the prior of {name} cut off at {prior.upper:.4g} "
                    "either side of zero, which was a fault. Fit again."
                )
