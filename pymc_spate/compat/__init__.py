"""The functions of the R package spate, so that its scripts port line by line.

Dots in names become underscores, and ``lambda`` is ``lambda_``. Argument order, defaults, array
shapes and the order of coefficients are R's, and indices count from 1. An R list is a dict with the
same keys, and NaN is NA. Lengths are fractions of the grid's side, and times are steps.
"""

# isort: off
from ._dynamics import get_propagator, get_propagator_vec, propagate_spectral
from ._dynamics import innov_spec, matern_spec, spate_sim
from ._fourier import get_real_dft_mat, index_complex_to_real_dft, real_fft, real_fft_TS
from ._fourier import spate_init, wave_numbers
from ._grid import TSmat_to_vect, map_obs_to_grid, vect_to_TSmat, vnorm
from ._inference import ffbs, ffbs_spectral, sample_four_coef
from ._inference import lin_pred, loglike, tobit_lambda_log_full_cond
from ._mcmc import spate_mcmc
from ._plots import cols, plot_spateMCMC, plot_spateSim, post_dist_hist, spate_plot, trace_plot
from ._predict import spate_predict
from ._priors import Palpha, Pgamma, Plambda, Pmux, Pmuy, Prho0, Prho1, Psigma2, Ptau2, Pzeta
from ._results import mcmc_summary, print_spateMCMC, spateMCMC
from ._results import print_spateSim, spateSim, summary_spateSim
from ._step import AdaptiveRandomWalk

__all__ = [
    "AdaptiveRandomWalk",
    "Palpha",
    "Pgamma",
    "Plambda",
    "Pmux",
    "Pmuy",
    "Prho0",
    "Prho1",
    "Psigma2",
    "Ptau2",
    "Pzeta",
    "TSmat_to_vect",
    "cols",
    "ffbs",
    "ffbs_spectral",
    "get_propagator",
    "get_propagator_vec",
    "get_real_dft_mat",
    "index_complex_to_real_dft",
    "innov_spec",
    "lin_pred",
    "loglike",
    "map_obs_to_grid",
    "matern_spec",
    "mcmc_summary",
    "plot_spateMCMC",
    "plot_spateSim",
    "post_dist_hist",
    "print_spateMCMC",
    "print_spateSim",
    "propagate_spectral",
    "real_fft",
    "real_fft_TS",
    "sample_four_coef",
    "spateMCMC",
    "spateSim",
    "spate_init",
    "spate_mcmc",
    "spate_plot",
    "spate_predict",
    "spate_sim",
    "summary_spateSim",
    "tobit_lambda_log_full_cond",
    "trace_plot",
    "vect_to_TSmat",
    "vnorm",
    "wave_numbers",
]
