"""What `spate_mcmc` prints, saves and plots as it runs."""

import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import ArrayLike

from .._results.storage.files import replacing, warning_of_failure
from . import _arguments as check
from . import _plots
from ._call import Call
from ._predict import draw_field
from ._results import spateMCMC
from ._survey import Survey

# Seconds between plots of an unfinished run.
_PLOT_INTERVAL = 30.0


class Report:
    """What a run prints, saves and plots. Its arguments are checked before the run starts."""

    def __init__(self, call: Call, survey: Survey, rng: np.random.Generator) -> None:
        self.call = call
        self.survey = survey
        self.rng = rng
        self.began = self.plotted = time.monotonic()
        output = call.output
        if output.writes:
            self.stem = check.stem(output.path, output.file, "spateMCMC")
        self.true = _plots.true_values("trueVal", output.trueVal, len(survey.rows))
        if output.monitorProcess:
            if output.tProcess is None and output.sProcess is None:
                raise ValueError("monitorProcess=True needs tProcess or sProcess.")
            times: ArrayLike = [] if output.tProcess is None else output.tProcess
            cells: ArrayLike = [] if output.sProcess is None else output.sProcess
            self.times = check.indices("tProcess", times, len(survey.y))
            self.cells = check.indices("sProcess", cells, survey.n**2)

    def progress(self, result: spateMCMC) -> None:
        """Report on the draws so far."""
        output = self.call.output
        done, total = result["Post"].shape[1], self.call.Nmc
        if output.trace:
            left = (time.monotonic() - self.began) * (total / done - 1)
            print(
                f"Iteration {done} of {total}: acceptance rate "
                f"{result['acceptance']:.2f}, about {left:.0f} s left"
            )
        if output.printRWCov and self.call.sampler == "random_walk":
            print(f"RWCov:\n{np.array2string(result['RWCov'], 160, precision=2)}")
        if done < total:
            self._save(result)
            # Notebooks are interactive too, but show their figures only when the run ends.
            live = plt.isinteractive() and "inline" not in plt.get_backend()
            if (live or output.PlotToFile) and time.monotonic() > self.plotted + _PLOT_INTERVAL:
                self._plot(result)
                self.plotted = time.monotonic()

    def finish(self, result: spateMCMC) -> None:
        """Save and plot the whole result."""
        self._save(result)
        self._plot(result)

    def _save(self, result: spateMCMC) -> None:
        if self.call.output.SaveToFile:
            path = Path(f"{self.stem}.npz")
            with warning_of_failure(path), replacing(path) as new, new.open("wb") as file:
                np.savez(file, **{key: value for key, value in result.items() if value is not None})

    def _plot(self, result: spateMCMC) -> None:
        output, walk = self.call.output, self.call.walk
        survey = self.survey
        adapted = self.call.sampler == "random_walk" and walk.adaptive
        skipped = walk.BurnInCovEst if adapted else None
        figures = _plots.chain_figures(
            result, output.plotTrace, output.plotHist, output.plotPairs, self.true, skipped
        )
        if output.plotObsLocations:
            figures["locations"] = _plots.locations(survey)
        if output.monitorProcess:
            everywhere = np.arange(len(survey.y)), np.arange(survey.n**2)
            xi = draw_field(survey, result["Post"][:, -1:], *everywhere, self.rng)[..., 0]
            figures["process"] = _plots.monitor(xi, self.times, self.cells)
        for name, figure in figures.items():
            plt.close(f"spate_mcmc {name}")  # as on R's device, a new plot replaces the last
            figure.set_label(f"spate_mcmc {name}")
            figure.canvas.flush_events()
        if output.PlotToFile:
            with warning_of_failure(f"{self.stem}*.png"):
                _plots.save(figures, self.stem)
