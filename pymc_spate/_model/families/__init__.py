"""How the data arises from the sum of the parts. A new family is a file and an entry here."""

from .base import Family
from .normal import Normal
from .tobit import Tobit

FAMILIES: dict[str, type[Family]] = {"normal": Normal, "tobit": Tobit}
