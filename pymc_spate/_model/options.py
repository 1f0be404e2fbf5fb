"""The arguments of `fit` that define the model, as the user gave them."""

from collections.abc import Mapping
from dataclasses import dataclass

from .priors import PriorChoice


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """`fit` documents each of these, and `specify` checks them."""

    family: str = "normal"
    threshold: float | None = None
    link: str = "auto"
    hurdle: str = "shared"

    covariates: object = None
    intercept: bool = True
    formula: str | None = None
    offset: object = None
    trials: object = None

    nu: float | str = "auto"
    order: int = 1
    drift: object = "constant"
    static: bool | str = "auto"
    init: str = "stationary"

    padding: float | str = "auto"
    n_modes: int | None = None
    neighbours: int | None = None

    priors: PriorChoice = PriorChoice()  # noqa: RUF009  (it is never changed)
    fixed: Mapping[str, object] | None = None
