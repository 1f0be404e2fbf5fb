"""One quick look at data before it is used, for whatever would wreck the result.

Each function yields messages that give the place and the fix.
"""

from .frames import is_frozen, of_frames
from .layout import of_layout
from .values import mention_codes, of_codes, of_new_values

__all__ = ["is_frozen", "mention_codes", "of_codes", "of_frames", "of_layout", "of_new_values"]
