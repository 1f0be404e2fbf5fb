"""What `spate_mcmc` prints, saves and plots as it runs."""

import time
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from .._results.storage.files import replacing, warning_of_failure
from . import _arguments as check
from . import _plots
from ._grid import Survey
from ._predict import draw_field
from ._results import spateMCMC

# Seconds between plots of an unfinished run.
_PLOT_INTERVAL = 30.0


class Report:
    """What a run prints, saves and plots. Its arguments are checked before the run starts."""

    def __init__(self, given: dict[str, Any], survey: Survey, rng: np.random.Generator) -> None:
        self.given, self.survey, self.rng, self.began = given, survey, rng, time.monotonic()
        self.plotted = self.began
        writes = given["SaveToFile"] or given["PlotToFile"]
        self.stem = check.stem(given["path"], given["file"], "spateMCMC") if writes else None
        self.true = _plots.true_values("trueVal", given["trueVal"], len(survey.rows))
        if given["monitorProcess"]:
            if given["tProcess"] is None and given["sProcess"] is None:
                raise ValueError("monitorProcess=True needs tProcess or sProcess.")
            self.times, self.cells = (
                check.indices(name, [] if given[name] is None else given[name], most)
                for name, most in (("tProcess", len(survey.y)), ("sProcess", survey.n**2))
            )

    def progress(self, result: spateMCMC) -> None:
        """Report on the draws so far."""
        given, done = self.given, result["Post"].shape[1]
        if given["trace"]:
            left = (time.monotonic() - self.began) * (given["Nmc"] / done - 1)
            print(
                f"Iteration {done} of {int(given['Nmc'])}: acceptance rate "
                f"{result['acceptance']:.2f}, about {left:.0f} s left"
            )
        if given["printRWCov"] and given["sampler"] == "random_walk":
            print(f"RWCov:\n{np.array2string(result['RWCov'], 160, precision=2)}")
        if done < given["Nmc"]:
            self._save(result)
            # Notebooks are interactive too, but show their figures only when the run ends.
            live = plt.isinteractive() and "inline" not in plt.get_backend()
            if (live or given["PlotToFile"]) and time.monotonic() > self.plotted + _PLOT_INTERVAL:
                self._plot(result)
                self.plotted = time.monotonic()

    def finish(self, result: spateMCMC) -> None:
        """Save and plot the whole result."""
        self._save(result)
        self._plot(result)

    def _save(self, result: spateMCMC) -> None:
        if self.given["SaveToFile"]:
            path = Path(f"{self.stem}.npz")
            with warning_of_failure(path), replacing(path) as new, new.open("wb") as file:
                np.savez(file, **{key: value for key, value in result.items() if value is not None})

    def _plot(self, result: spateMCMC) -> None:
        given, survey = self.given, self.survey
        adapted = given["sampler"] == "random_walk" and given["adaptive"]
        trace, hist, pairs = given["plotTrace"], given["plotHist"], given["plotPairs"]
        skipped = given["BurnInCovEst"] if adapted else None
        figures = _plots.chain_figures(result, trace, hist, pairs, self.true, skipped)
        if given["plotObsLocations"]:
            figures["locations"] = _plots.locations(survey)
        if given["monitorProcess"]:
            everywhere = np.arange(len(survey.y)), np.arange(survey.n**2)
            xi = draw_field(survey, result["Post"][:, -1:], *everywhere, self.rng)[..., 0]
            figures["process"] = _plots.monitor(xi, self.times, self.cells)
        for name, figure in figures.items():
            plt.close(f"spate_mcmc {name}")  # as on R's device, a new plot replaces the last
            figure.set_label(f"spate_mcmc {name}")
            figure.canvas.flush_events()
        if given["PlotToFile"]:
            with warning_of_failure(f"{self.stem}*.png"):
                _plots.save(figures, self.stem)
