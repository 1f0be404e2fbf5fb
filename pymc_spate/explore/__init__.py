"""Look at a grid or at stations before fitting: summaries and plots that xarray lacks."""

from ._covariogram import covariogram
from ._patterns import cca, eof
from ._plots import animate, plot_covariogram, plot_hovmoller, plot_maps

__all__ = [
    "animate",
    "cca",
    "covariogram",
    "eof",
    "plot_covariogram",
    "plot_hovmoller",
    "plot_maps",
]
