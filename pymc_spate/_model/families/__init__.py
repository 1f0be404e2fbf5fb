"""How the data arises from the sum of the parts. A new family is a file and an entry here."""

from .base import Family
from .binomial import Binomial
from .direct import Direct
from .gamma import Gamma
from .hurdle_gamma import HurdleGamma
from .linked import Linked
from .negative_binomial import NegativeBinomial
from .normal import Normal
from .poisson import Poisson
from .student_t import StudentT
from .tempered import Tempered
from .tobit import Tobit
from .tweedie import Tweedie

__all__ = ["FAMILIES", "Direct", "Family", "Linked", "Tempered"]
FAMILIES: dict[str, type[Family]] = {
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
