"""Tables, as files or DataFrames, to labelled data."""

from .layouts import from_long, from_space_wide, from_time_wide
from .points import from_points

__all__ = ["from_long", "from_points", "from_space_wide", "from_time_wide"]
