"""Where the field meets the data: on a grid, at stations through a basis, or at any points."""

from .base import Given, Sites, Support
from .plane import Plane
from .spectral import Spectral, SpectralSites, spectral_support

__all__ = ["Given", "Plane", "Sites", "Spectral", "SpectralSites", "Support", "spectral_support"]
