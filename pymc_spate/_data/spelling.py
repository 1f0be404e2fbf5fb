"""Text as people type it, and the names of the months."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from .._core.jit import Indices

# In English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)


def factorize(cells: pd.Series) -> tuple[Indices, pd.Index]:
    """Return each cell's index among the distinct cells, and those cells. Lists count as text."""
    try:
        return pd.factorize(cells, use_na_sentinel=False)
    except TypeError:
        return pd.factorize(cells.map(str), use_na_sentinel=False)


def text_of(cells: Iterable[object]) -> pd.Series:
    """Return cells as tidy text, which is empty for a gap."""
    return pd.Series(["" if pd.isna(cell) is True else tidy(cell) for cell in cells], dtype=object)


def tidy(cell: object) -> str:
    """A cell as text, in one Unicode form and without stray spaces."""
    return " ".join(unicodedata.normalize("NFC", str(cell)).replace("\ufeff", "").split())


def spell_name(cell: object) -> str:
    """A name as tidy text. A whole number loses the `.0` that a spreadsheet may add."""
    return re.sub(r"^(\d+)\.0$", r"\1", tidy(cell))


def spelled(level: object) -> str:
    """Return the name of a level, which is the same for 7, 7.0 and "7"."""
    if isinstance(level, np.datetime64 | pd.Timestamp):
        return str(np.datetime_as_string(np.datetime64(level), "auto"))
    if isinstance(level, float | int | np.number | np.bool_):
        return str(int(level)) if float(level).is_integer() else f"{level:.7g}"
    return spell_name(level.decode() if isinstance(level, bytes) else level)


def fold(name: object) -> str:
    """The form in which names are compared."""
    return unicodedata.normalize("NFKC", tidy(name)).casefold()


def plain(word: object) -> str:
    """A word in lower case, without accents."""
    letters = unicodedata.normalize("NFKD", fold(word))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


MONTHS = ("?", *(names[:3] for names in _MONTH_NAMES))  # in English, by their number
_CUT_SHORT = pd.DataFrame(
    (name[:length], number)
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, 5, None)
)
_NUMBERS = dict(_CUT_SHORT.drop_duplicates().drop_duplicates(0, keep=False).values)


def month_of(word: object) -> int | None:
    """Return the number of the month that a word names, in full or cut short."""
    return _NUMBERS.get(plain(word).removesuffix("."))
