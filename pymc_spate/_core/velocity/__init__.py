"""A drift that varies over the map, in cells and steps, with ``y`` before ``x``."""
