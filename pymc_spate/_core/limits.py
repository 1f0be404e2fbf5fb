"""The largest requests that are taken. docs/limits.md states the same numbers."""

import math
from collections.abc import Iterable

MOST_VALUES = 2_000_000_000  # in the data, and in one draw of a prediction
MOST_ROWS = 50_000_000
MOST_STEPS = 100_000
MOST_DRAWS = 10_000_000
MOST_MODES = 5000  # at stations
# Of a formula: its text, its terms, the factors in one of them, and all their columns.
MOST_CHARACTERS = 20_000
MOST_TERMS = 500
MOST_FACTORS = 8
MOST_COLUMNS = 5000

_AGAIN = "Call again with another seed for more."
# Arguments that are counts, with their limits and the way round each.
_COUNTS = {
    "steps": (MOST_STEPS, "The field forgets the data long before. Ask for fewer."),
    "draws": (MOST_DRAWS, _AGAIN),
    "samples": (MOST_DRAWS, _AGAIN),
    "tune": (MOST_DRAWS, "A few hundred are usually enough."),
    "chains": (1000, "Run fewer, each with more draws."),
    "neighbours": (200, "Time grows with their cube, and a few dozen are nearly exact."),
    "bins": (100_000, "Ask for fewer."),
}


class SizeError(ValueError, MemoryError):
    """A request is past a limit or past the machine's memory, and was refused before it began."""


def check(asked: float, most: int, what: str, advice: str) -> None:
    """Refuse a size past its limit. ``what`` states the size."""
    if asked > most:
        raise SizeError(f"{what}, past the limit of {most:,}. {advice}")


def check_argument(name: str, count: int) -> None:
    """Refuse a count past the limit for arguments of its name, if they have one."""
    if name in _COUNTS:
        most, advice = _COUNTS[name]
        check(count, most, f"{name} is {count:,}", advice)


def check_values(what: str, shape: Iterable[int], advice: str) -> None:
    """Refuse an array of too many values."""
    lengths = [int(length) for length in shape]
    count = math.prod(lengths)
    sides = " x ".join(f"{length:,}" for length in lengths)
    check(count, MOST_VALUES, f"{what} has {sides} = {count:,} values", advice)
