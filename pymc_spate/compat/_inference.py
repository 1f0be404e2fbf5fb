"""Likelihoods, and draws from full conditionals."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from .._core import kalman, smoother
from .._core.arguments import Seed
from .._core.basis import Basis
from .._core.jit import LOG_2PI, Array
from .._core.spectrum import SPDE, step_rows
from . import _arguments as check
from ._arguments import Parameters
from ._dynamics import blocks
from ._fourier import cosines, frames, n_functions, to_core, to_spate, unit_basis


def lin_pred(x: ArrayLike, beta: ArrayLike) -> Array:
    """Return the linear predictor, shape (T, N), of covariates ``x``, shape (p, T, N).

    A vector, or a matrix with a column per covariate, gives ``x @ beta``.
    """
    covariates = check.array("x", x, gaps=True)
    if covariates.ndim != 3:
        covariates = np.atleast_1d(covariates).T
    return np.tensordot(check.vector("beta", beta, len(covariates)), covariates, 1)


def tobit_lambda_log_full_cond(y: ArrayLike, z: ArrayLike, tau2: float, lambda_: float) -> float:
    """Return the log full conditional of the Tobit power, up to a constant and its prior.

    ``y`` is the data, of which only the positive values count. ``z`` has the same shape, and is the
    linear predictor.
    """
    data = check.array("y", y, gaps=True)
    mean = check.shaped("z", z, data.shape, "that of y", gaps=True)
    wet = data > 0
    tau2 = check.positive("tau2", tau2)
    if lambda_ <= 0:
        return -math.inf
    jacobian = (1 / lambda_ - 1) * np.log(data[wet]) - math.log(lambda_)
    return float((jacobian - (data[wet] ** (1 / lambda_) - mean[wet]) ** 2 / (2 * tau2)).sum())


def _basis(n: int, NF: int | None, indCos: ArrayLike | None, ns: int) -> Basis:
    """Return the basis that ``NF`` names, which ``indCos`` and ``ns`` may only confirm."""
    basis = unit_basis(n, n_functions("NF", NF, n))
    kept = basis.reduced
    agrees = indCos is None or any(np.array_equal(indCos, cosines(b)) for b in (kept, basis))
    if not agrees or ns not in (4, kept.lone.sum()):
        raise ValueError("indCos and ns must be those of spate_init(n, T, NF), or be left out.")
    return basis


def _coefficients(
    w: ArrayLike | None, wFT: ArrayLike | None, T: int, basis: Basis
) -> tuple[Array, Basis]:
    """Return the data's coefficients, and their basis: the reduced one, if ``wFT`` is on that."""
    if wFT is not None:
        if np.size(wFT) == T * basis.reduced.size:
            basis = basis.reduced
        return to_core(frames("wFT", wFT, T, basis.size), basis), basis
    return basis.analyse(frames("w (or wFT)", w, T, basis.size).reshape(T, *basis.shape)), basis


def _dynamics(
    basis: Basis,
    theta: Array | None,
    spec: ArrayLike | None,
    Gvec: Mapping[str, ArrayLike] | None,
    nu: float,
    dt: float,
) -> Array:
    """Return the filter's steps, with the user's own spectrum or propagator laid over spate's."""
    if spec is not None and Gvec is not None:
        dynamics = np.zeros((2, 3, len(basis.i)))
    elif theta is None:
        raise ValueError("Give par, or else spec, Gvec and tau2.")
    else:
        lengths, rows = step_rows(np.array([check.positive("dt", dt)]))
        dynamics = SPDE(basis, lengths, rows, check.positive("nu", nu), "spate").dynamics(theta)
    step = dynamics[1]
    kept = basis.reduced
    if spec is not None:
        variances = to_core(check.vector("spec", spec, kept.size), kept)
        if (variances < 0).any() or not np.allclose(variances, variances[kept.mode_of], 1e-9, 0):
            raise ValueError("spec must not be negative, and be equal for a cosine and its sine.")
        step[2, basis.kept] = variances[: len(kept.i)]
    if Gvec is not None:
        lone, diagonal, corner = blocks(Gvec, kept.size)
        if len(lone) != kept.lone.sum():
            raise ValueError(f"Gvec['G11C'] must have length {kept.lone.sum()}, not {len(lone)}.")
        step[0, basis.kept] = [*lone, *diagonal]
        step[1, basis.kept & ~basis.lone] = -corner
    dynamics[0, 2] = step[2] * (1 + step[0] ** 2 + step[1] ** 2)
    return dynamics


def ffbs_spectral(
    w: ArrayLike | None = None,
    wFT: ArrayLike | None = None,
    spec: ArrayLike | None = None,
    Gvec: Mapping[str, ArrayLike] | None = None,
    tau2: float | None = None,
    par: Parameters | None = None,
    n: int | None = None,
    T: int | None = None,
    lglk: bool = False,
    BwSp: bool = True,
    NF: int | None = None,
    indCos: ArrayLike | None = None,
    ns: int = 4,
    nu: float = 1,
    dt: float = 1,
    *,
    seed: Seed = None,
) -> dict[str, Any]:
    """Run the spectral Kalman filter on a complete grid, and sample backward.

    Parameters
    ----------
    w, wFT : array, shape (T, n * n) or (T * n * n,)
        The data, or its `real_fft_TS`. ``wFT`` may instead hold only the ``NF`` kept columns.
    spec, Gvec, tau2 : optional
        As from `innov_spec` and `get_propagator_vec`, and the nugget. By default each
        follows from ``par``.
    par : array or dict
        The nine parameters, as for `spate_sim`.
    n, T : int
        Cells along each axis, and times. Both must be given.
    lglk, BwSp : bool
        Whether to return the log-likelihood, and a draw.
    NF, indCos, ns : optional
        A reduced basis, as from `spate_init`; ``NF`` alone is enough. The rest of the data's
        coefficients count as noise.
    nu, dt : float
        Smoothness of the forcing, and length of a step.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    dict
        ``"simAlpha"``, a draw of the field's coefficients with a row per time; and ``"ll"``.
    """
    n, T = check.side(n), check.whole("T", T)
    coefs, basis = _coefficients(w, wFT, T, _basis(n, NF, indCos, ns))
    theta = None if par is None else check.checked("par", check.parameters("par", par))
    dynamics = _dynamics(basis, theta, spec, Gvec, nu, dt)
    if tau2 is None and theta is not None:
        tau2 = theta[8]
    nugget = check.vector("tau2", tau2, 1)[0]
    if nugget < 0 or (nugget == 0 and not (dynamics[1, 2] > 0).all()):
        raise ValueError(f"tau2 must be positive, not {nugget:g}.")
    model = dynamics, np.minimum(np.arange(T), 1), nugget, np.ones(T, dtype=bool)
    result: dict[str, Any] = {}
    if BwSp:
        z = check.generator(seed).standard_normal(coefs.shape)
        result["simAlpha"] = to_spate(smoother.ffbs(coefs, z, *model)[0], basis)
    if lglk:
        result["ll"] = kalman.loglik(coefs, np.zeros(1), *model)
    return result


def sample_four_coef(
    w: ArrayLike | None = None,
    wFT: ArrayLike | None = None,
    spec: ArrayLike | None = None,
    Gvec: Mapping[str, ArrayLike] | None = None,
    tau2: float | None = None,
    par: Parameters | None = None,
    n: int | None = None,
    T: int | None = None,
    NF: int | None = None,
    indCos: ArrayLike | None = None,
    ns: int = 4,
    nu: float = 1,
    dt: float = 1,
    *,
    seed: Seed = None,
) -> Array:
    """Draw the field's coefficients given the data, shape (T, n * n). See `ffbs_spectral`."""
    result = ffbs_spectral(
        w, wFT, spec, Gvec, tau2, par, n, T, NF=NF, indCos=indCos, ns=ns, nu=nu, dt=dt, seed=seed
    )
    return result["simAlpha"]


def loglike(
    par: Parameters | None = None,
    w: ArrayLike | None = None,
    wFT: ArrayLike | None = None,
    x: ArrayLike | None = None,
    spec: ArrayLike | None = None,
    Gvec: Mapping[str, ArrayLike] | None = None,
    tau2: float | None = None,
    n: int | None = None,
    T: int | None = None,
    NF: int | None = None,
    indCos: ArrayLike | None = None,
    ns: int = 4,
    nu: float = 1,
    dt: float = 1,
    logScale: bool = False,
    logInd: ArrayLike = check.LOG_IND,
    negative: bool = False,
) -> float:
    """Return the log-likelihood, with the field integrated out.

    Parameters
    ----------
    par : array or dict
        The nine parameters, then one coefficient per covariate. A value outside its range gives
        minus infinity, so that an optimiser can step back.
    x : array, shape (p, T, n * n), optional
        Covariates.
    w, wFT, spec, Gvec, tau2, n, T, NF, indCos, ns, nu, dt
        As for `ffbs_spectral`.
    logScale, logInd : bool, array
        Whether the entries ``logInd`` of ``par`` are logarithms.
    negative : bool
        Whether to change the sign, for a minimiser.
    """
    n, T = check.side(n), check.whole("T", T)
    sign = -1 if negative else 1
    if par is not None or x is not None:
        p = 0 if x is None else len(check.array("x", x, 3))
        par = check.parameters("par", par, 9 + p, logScale)
        if logScale:
            logged = check.indices("logInd", logInd, len(par))
            par[logged] = np.exp(par[logged])
        beta = par[9:]
        try:
            check.checked("par", par)
        except ValueError:
            return -sign * math.inf
    if x is not None:
        coefs, basis = _coefficients(w, wFT, T, unit_basis(n))
        mean = lin_pred(check.shaped("x", x, (p, T, n * n), "(p, T, n * n)"), beta)
        wFT = to_spate(coefs - basis.analyse(mean.reshape(T, n, n)), basis)
    lglk, BwSp = True, False
    result = ffbs_spectral(w, wFT, spec, Gvec, tau2, par, n, T, lglk, BwSp, NF, indCos, ns, nu, dt)
    return sign * result["ll"]


def _covariance(name: str, value: ArrayLike, size: int, says: str) -> Array:
    matrix = check.shaped(name, value, (size, size), says)
    slack = 1e-10 * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > slack or np.linalg.eigvalsh(matrix)[0] < -slack:
        raise ValueError(f"{name} must be symmetric, with no negative eigenvalue.")
    return matrix


def ffbs(
    y: ArrayLike,
    lp: ArrayLike,
    G: ArrayLike,
    Sigma: ArrayLike,
    H: ArrayLike,
    Omega: ArrayLike,
    N: int | None = None,
    T: int | None = None,
    NF: int | None = None,
    lglk: bool = False,
    BwSp: bool = True,
    filt: bool = False,
    *,
    seed: Seed = None,
) -> dict[str, Any]:
    """Filter and sample any linear Gaussian state-space model.

    The model is ``y[t] = lp[t] + H a[t] + N(0, Omega)`` and ``a[t] = G a[t - 1] + N(0, Sigma)``,
    where the state before the first time is ``N(0, Sigma)``.

    Parameters
    ----------
    y, lp : array, shape (T, N)
        Data, with NaN where missing, and its mean.
    G, Sigma : array, shape (NF, NF)
    H : array, shape (N, NF)
    Omega : array, shape (N, N)
    N, T, NF : int, optional
        By default, the sizes of ``y`` and ``G``.
    lglk, BwSp, filt : bool
        Whether to return the log-likelihood, a draw, and the filtered means.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    dict
        ``"simAlpha"``, shape (T, NF); ``"ll"``; and ``"mtt"``, shape (T, NF).
    """
    # The core's filters need a propagator of 2 x 2 blocks and white noise, so cannot serve here.
    data = check.array("y", y, 2, gaps=True)
    G = check.array("G", G, 2)
    T = len(data) if T is None else check.whole("T", T)
    N = data.shape[1] if N is None else check.whole("N", N)
    NF = len(G) if NF is None else check.whole("NF", NF)
    data = check.shaped("y", data, (T, N), "(T, N)", gaps=True)
    data -= check.shaped("lp", lp, (T, N), "(T, N)")
    G = check.shaped("G", G, (NF, NF), "(NF, NF)")
    H = check.shaped("H", H, (N, NF), "(N, NF)")
    Sigma = _covariance("Sigma", Sigma, NF, "(NF, NF)")
    Omega = _covariance("Omega", Omega, N, "(N, N)")
    means, covariances = np.empty((T, NF)), np.empty((T, NF, NF))
    mean, cov = np.zeros(NF), Sigma
    ll = 0.0
    for t, seen in enumerate(~np.isnan(data)):
        mean, cov = G @ mean, G @ cov @ G.T + Sigma
        if seen.any():
            cross = H[seen] @ cov
            factor = np.linalg.cholesky(cross @ H[seen].T + Omega[np.ix_(seen, seen)])
            error = linalg.solve_triangular(factor, data[t, seen] - H[seen] @ mean, lower=True)
            gain = linalg.solve_triangular(factor, cross, lower=True)
            mean, cov = mean + error @ gain, cov - gain.T @ gain
            ll -= 0.5 * (error @ error + len(error) * LOG_2PI) + np.log(np.diag(factor)).sum()
        means[t], covariances[t] = mean, cov
    result: dict[str, Any] = {}
    if BwSp:
        result["simAlpha"] = _sample_backward(means, covariances, G, Sigma, check.generator(seed))
    if lglk:
        result["ll"] = float(ll)
    if filt:
        result["mtt"] = means
    return result


def _sample_backward(
    means: Array, covariances: Array, G: Array, Sigma: Array, rng: np.random.Generator
) -> Array:
    draws = np.empty(means.shape)
    for t in reversed(range(len(means))):
        mean, cov = means[t], covariances[t]
        if t + 1 < len(means):
            gain = cov @ G.T @ np.linalg.pinv(G @ cov @ G.T + Sigma, hermitian=True)
            mean, cov = mean + gain @ (draws[t + 1] - G @ mean), cov - gain @ G @ cov
        draws[t] = rng.multivariate_normal(mean, cov, method="eigh", check_valid="ignore")
    return draws
