"""Distributions, their transform, step methods and helpers for custom models."""
