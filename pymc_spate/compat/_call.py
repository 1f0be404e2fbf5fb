"""The arguments of `spate_mcmc` in groups, under R's names. Whatever reads one checks it."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType

from numpy.typing import ArrayLike

from ._arguments import PAR_NAMES, Folder, Parameters
from ._priors import Prior

DEFAULT_SV = MappingProxyType(
    dict(zip(PAR_NAMES, (0.2, 0.1, 0.25, 0.2, 1, 0.3, 0, 0, 0.005), strict=True))
)


@dataclass(frozen=True, kw_only=True, eq=False)
class DataArguments:
    """The data, its grid and its likelihood. `spate_predict` takes these too."""

    y: ArrayLike
    coord: ArrayLike | None
    lengthx: float | None
    lengthy: float | None
    Sind: ArrayLike | None
    n: int | None
    IncidenceMat: bool
    x: ArrayLike | None
    DataModel: str
    DimRed: bool
    NFour: int | None
    Padding: bool
    nu: float


@dataclass(frozen=True, kw_only=True, eq=False)
class ModelArguments:
    """Which parameters are estimated, their start values and their priors."""

    SV: Parameters
    betaSV: ArrayLike | None
    lambdaSV: float
    indEst: ArrayLike
    Separable: bool
    Drift: bool | None
    Diffusion: bool | None
    priors: Mapping[str, Prior]  # by the argument's name, such as "P_rho0"


@dataclass(frozen=True, kw_only=True, eq=False)
class WalkArguments:
    """The random walk's proposal, and how it adapts."""

    RWCov: ArrayLike | None
    logInd: ArrayLike
    FixEffMetrop: bool
    sdlambda: float
    adaptive: bool
    NCovEst: int
    BurnInCovEst: int
    MultCov: float
    MultStdDevLambda: float


@dataclass(frozen=True, kw_only=True, eq=False)
class OutputArguments:
    """What a run predicts, saves, prints and plots."""

    tPred: ArrayLike | None
    sPred: ArrayLike | None
    saveProcess: bool
    Nsave: int
    path: Folder | None
    file: str | None
    SaveToFile: bool
    PlotToFile: bool
    trace: bool
    printRWCov: bool
    plotTrace: bool
    plotHist: bool
    plotPairs: bool
    trueVal: Parameters | None
    plotObsLocations: bool
    monitorProcess: bool
    tProcess: ArrayLike | None
    sProcess: ArrayLike | None

    @property
    def writes(self) -> bool:
        """Whether any file is written."""
        return self.SaveToFile or self.PlotToFile


@dataclass(frozen=True, kw_only=True, eq=False)
class Call:
    """One call of `spate_mcmc`."""

    data: DataArguments
    model: ModelArguments
    walk: WalkArguments
    output: OutputArguments
    sampler: str
    Nmc: int
    BurnIn: int
