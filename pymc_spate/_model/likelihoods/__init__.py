"""How the data arises from the linear predictor. A new likelihood is a file and an entry here."""

from .base import Likelihood
from .binomial import Binomial
from .gamma import Gamma
from .hurdle_gamma import HurdleGamma
from .negative_binomial import NegativeBinomial
from .non_gaussian import NonGaussian
from .normal import Normal
from .poisson import Poisson
from .student_t import StudentT
from .tempered import Tempered
from .tobit import Tobit
from .transformed import TransformedGaussian
from .tweedie import Tweedie

__all__ = ["FAMILIES", "Likelihood", "NonGaussian", "Tempered", "TransformedGaussian"]
FAMILIES: dict[str, type[Likelihood]] = {
    "normal": Normal,
    "tobit": Tobit,
    "student_t": StudentT,
    "gamma": Gamma,
    "hurdle_gamma": HurdleGamma,
    "tweedie": Tweedie,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
}
