"""A model's graphs with some fields on their natural scale, and not transformed."""

import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import rewrite_pregrad
from pytensor.tensor import TensorVariable


class NaturalGraph:
    """The fields are the inputs ``values``.

    A copy of the model would have its own `pm.Data`, and miss later changes.
    """

    def __init__(self, model: pm.Model, fields: list[TensorVariable]) -> None:
        self.values = {field: field.type(name=field.name) for field in fields}
        self.others = [model.rvs_to_values[rv] for rv in model.free_RVs if rv not in fields]
        self._maps = {
            "rvs_to_values": model.rvs_to_values | self.values,
            "rvs_to_transforms": model.rvs_to_transforms | dict.fromkeys(fields),
        }
        terms = transformed_conditional_logp(model.basic_RVs, **self._maps)
        terms += replace_rvs_by_values(model.potentials, **self._maps)
        self._terms = dict(zip(model.basic_RVs + model.potentials, terms, strict=True))

    def logp(self, without: TensorVariable | None = None) -> TensorVariable:
        """Return the log density, less the term of one variable."""
        terms = (term.sum() for variable, term in self._terms.items() if variable is not without)
        return sum(terms, pt.zeros(()))

    def likelihood_score(self, field: TensorVariable) -> TensorVariable:
        """Return the gradient in a field of all but its own density."""
        logp = rewrite_pregrad(self.logp(without=field))
        return pt.grad(logp, self.values[field], disconnected_inputs="ignore")

    def params(self, field: TensorVariable) -> list[TensorVariable]:
        """Return a field's `Inputs`."""
        return replace_rvs_by_values(field.owner.inputs[2:], **self._maps)
