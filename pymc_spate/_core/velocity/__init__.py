"""A velocity field: a drift that varies over the map, in cells and steps, ``y`` before ``x``."""
