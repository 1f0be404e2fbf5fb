"""Say what to use instead, where a part of PyMC's workflow does not suit a field."""

import warnings

from .._versions import PrintedAsSPDE, called_for, pointwise_call, sampling_call

_MANY_CELLS = 1000


def of_imputing(count: int) -> None:
    """Warn if the density that is being built will take imputed cells for parameters."""
    purpose = called_for()
    if purpose == "optimiser":
        warnings.warn(
            f"This optimises {count} imputed cells along with the parameters, which biases the "
            "variances downward. Use pm.sample(), or ps.fit_mle for the default model.",
            stacklevel=1,
        )
    if purpose == "nuts" and sampling_call() is None:  # which warns as it assigns steps
        of_nuts(count)


def of_nuts(count: int) -> None:
    """Warn if NUTS is to sample many imputed cells."""
    if count >= _MANY_CELLS:
        warnings.warn(
            f"NUTS will sample {count} imputed cells as variables. The posterior is the same, but "
            "each effective draw can take fifty times as long, and each thousand draws up to "
            f"{8e-3 * count:.0f} MB. A plain pm.sample() draws those cells exactly, in a step of "
            "their own.",
            stacklevel=1,
        )


def of_pointwise(is_single: bool) -> None:
    """Refuse or warn if the density that is being built is for terms that a field does not have."""
    if (call := pointwise_call()) is None:
        return
    fields = [rv for rv in call.observed if isinstance(rv.owner.op, PrintedAsSPDE)]
    imputed = [rv for rv in call.free if getattr(rv.owner.op, "splits_field", False)]
    if split := [rv.name for rv in fields if any(rv.owner is cells.owner for cells in imputed)]:
        raise ValueError(
            "A field with gaps or padding has no pointwise density: its imputed cells are in it. "
            f"Use ps.checks.log_likelihood(idata, name={split[0]!r}), or hold out data and use "
            "ps.predict with ps.checks.score."
        )
    if absent := [rv.name for rv in imputed if rv.name not in call.stored]:
        raise ValueError(f"PyMC needs the imputed cells {absent}. Sample with those in var_names.")
    if fields and is_single:
        warnings.warn(
            "A field is one joint observation, so this gives one term a draw, which az.loo cannot "
            f"use. ps.checks.log_likelihood(idata, name={fields[0].name!r}) gives a term for each "
            "time.",
            stacklevel=1,
        )
