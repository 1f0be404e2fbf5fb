"""Fields that drift and spread, in PyMC: the advection-diffusion SPDE, solved per Fourier mode."""

from importlib import import_module as _import_module
from importlib.metadata import version as _version
from types import ModuleType as _ModuleType

from ._api import build_model, fit, fit_mle
from ._batch import fit_many
from ._core.gaps.impute import SolverError
from ._core.limits import SizeError
from ._data.domain import Domain
from ._data.notices import DataWarning
from ._data.padding import DomainWarning
from ._data.tables import from_long, from_points, from_space_wide, from_time_wide
from ._defaults import default_parameters
from ._model.simulation import simulate
from ._nowcast import nowcast
from ._pymc.distributions import SPDEAdvectionDiffusion, SPDEStations, SpectralField
from ._pymc.ffbs_step import FFBSStep
from ._pymc.natural import natural_parameters
from ._pymc.tweedie import Tweedie
from ._results.amounts import accumulate, exceedance
from ._results.custom.prediction import predict
from ._results.custom.whole_field import forecast_field, sample_field
from ._results.estimates import MLEFit
from ._results.fit import Fit
from ._results.loading import load
from ._results.summary import ConvergenceWarning

__version__ = _version("pymc_spate")
__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "Domain",
    "DomainWarning",
    "FFBSStep",
    "Fit",
    "MLEFit",
    "SPDEAdvectionDiffusion",
    "SPDEStations",
    "SizeError",
    "SolverError",
    "SpectralField",
    "Tweedie",
    "accumulate",
    "build_model",
    "default_parameters",
    "exceedance",
    "fit",
    "fit_many",
    "fit_mle",
    "forecast_field",
    "from_long",
    "from_points",
    "from_space_wide",
    "from_time_wide",
    "load",
    "natural_parameters",
    "nowcast",
    "predict",
    "sample_field",
    "simulate",
]


def __getattr__(name: str) -> _ModuleType:
    """Import the public submodules on first use, since they bring in Matplotlib."""
    if name in ("checks", "compat", "explore", "plots"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
