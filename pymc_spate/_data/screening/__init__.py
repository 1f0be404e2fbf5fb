"""One quick look at data before it is used, for whatever would wreck the result.

A fault that is certain is refused, and any other gives a warning. Each message gives the place and
the fix.
"""

from .copies import counted_once
from .frames import is_frozen, of_frames
from .layout import of_layout
from .static import stands
from .values import check_codes, find_codes, of_new_values

__all__ = [
    "check_codes",
    "counted_once",
    "find_codes",
    "is_frozen",
    "of_frames",
    "of_layout",
    "of_new_values",
    "stands",
]
