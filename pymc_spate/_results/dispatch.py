"""The posterior of whatever a check or a plot is given."""

import pymc as pm

from .custom.posterior import GraphPosterior
from .fit import Fit, posterior_of_fit
from .posterior import Posterior


def is_sampled_model(result: object, name: str | None, model: pm.Model | None) -> bool:
    """Say whether some arguments are meant as a field of a user's own model."""
    return name is not None or model is not None or hasattr(result, "posterior")


def posterior_of(result: object, name: str | None, model: pm.Model | None) -> Posterior:
    """Return that of a `Fit`, or of a named field and the result of `pm.sample`."""
    if not is_sampled_model(result, name, model):
        return posterior_of_fit(result)
    if isinstance(result, Fit):
        raise ValueError("name and model are for a model of your own. Drop them for a Fit.")
    if name is None:
        raise TypeError(
            "fit must be the result of fit() or load(). With the result of pm.sample, also pass "
            "the field's name=."
        )
    return GraphPosterior(result, name, model)
