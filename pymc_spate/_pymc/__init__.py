"""Distributions, their transform, step methods and helpers for custom models."""

from . import steps, tuning  # noqa: F401  (they register the default steps and transform)
