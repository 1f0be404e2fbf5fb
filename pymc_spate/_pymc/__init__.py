"""Distributions, their transform, step methods and helpers for custom models."""

from . import tuning  # noqa: F401  (registers the default transform)
