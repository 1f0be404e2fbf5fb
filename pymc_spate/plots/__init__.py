"""Plots of a fit, its predictions and its checks. Each takes and returns Matplotlib axes."""

from ._predictions import plot_field

__all__ = ["plot_field"]
