"""One quick look at data before it is used, for whatever would wreck the result.

Each message gives the place and the fix.
"""

from .frames import is_frozen, of_frames
from .layout import of_layout
from .standing import stands
from .values import find_codes, mention_codes, of_new_values

__all__ = [
    "find_codes",
    "is_frozen",
    "mention_codes",
    "of_frames",
    "of_layout",
    "of_new_values",
    "stands",
]
