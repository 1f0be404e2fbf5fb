"""Spectra, the propagator and simulation."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.arguments import Seed
from .._core.jit import Array
from .._core.likelihood import propagate
from .._core.spectrum import INITS, SPDE, discretise, matern, step_rows
from . import _arguments as check
from ._arguments import Parameters
from ._fourier import spate_init, to_spate, unit_basis, wave_matrix, wave_modes
from ._results import spateSim


def _theta(**given: float | None) -> Array:
    """Return the nine parameters, with harmless values for those that a function does not take."""
    values = dict.fromkeys(check.PAR_NAMES, 1.0)
    values |= {name: check.vector(name, value, 1)[0] for name, value in given.items()}
    return check.checked("arguments", np.array([*values.values()]))


def _spectrum(
    theta: Array, wave: ArrayLike, n: int, ns: int, nu: float, norm: bool
) -> tuple[Array, Array]:
    """Return the decay rate and the forcing variance of each column of ``wave``."""
    columns = wave_matrix(wave)
    n = check.side(n)
    share = np.where(np.arange(columns.shape[1]) < check.whole("ns", ns, 0), 0.5, 1.0)
    rate, forcing = matern(theta, check.positive("nu", nu), np.vstack([columns, share]), n * n)
    # The core takes each column for a whole mode, and so counts the pairs twice in its total.
    return rate, forcing * (theta[1] * (n * n if norm else 1) / forcing.sum())


def _step(rate: Array, rotation: Array, forcing: Array, dt: float, ns: int) -> Array:
    """Return the real and imaginary parts of the propagator and the innovation variance."""
    lengths = np.array([check.positive("dt", dt)])
    return discretise(rate, rotation[None], forcing, lengths, INITS.index("innovation"), ns)[1]


def matern_spec(
    wave: ArrayLike,
    n: int,
    ns: int = 4,
    rho0: float | None = None,
    sigma2: float | None = None,
    nu: float = 1,
    norm: bool = True,
) -> Array:
    """Return the Matérn spectrum at the columns of ``wave``, shape (NF,).

    It adds up to ``sigma2``, times ``n * n`` if ``norm``. ``rho0`` (a fraction of the grid's side)
    and ``sigma2`` must be given.
    """
    return _spectrum(_theta(rho0=rho0, sigma2=sigma2), wave, n, ns, nu, norm)[1]


def innov_spec(
    wave: ArrayLike,
    n: int,
    ns: int = 4,
    rho0: float | None = None,
    sigma2: float | None = None,
    zeta: float | None = None,
    rho1: float | None = None,
    alpha: float | None = None,
    gamma: float | None = None,
    nu: float = 1,
    dt: float = 1,
    norm: bool = True,
) -> Array:
    """Return the variance that each coefficient gains in a step ``dt``, shape (NF,).

    All of ``rho0`` to ``gamma`` must be given. As in R, ``alpha`` comes before ``gamma`` here.
    """
    theta = _theta(rho0=rho0, sigma2=sigma2, zeta=zeta, rho1=rho1, alpha=alpha, gamma=gamma)
    rate, forcing = _spectrum(theta, wave, n, ns, nu, norm)
    return _step(rate, np.zeros(len(rate)), forcing, dt, 0)[2]


def get_propagator_vec(
    wave: ArrayLike,
    indCos: ArrayLike,
    zeta: float,
    rho1: float,
    gamma: float,
    alpha: float,
    muX: float,
    muY: float,
    dt: float = 1,
    ns: int = 4,
) -> dict[str, Array]:
    """Return the entries of `get_propagator`'s blocks.

    Returns
    -------
    dict
        ``"G11C"``, shape (ns,), the diagonal for the functions without a sine; ``"G11"`` and
        ``"G12"``, the first row of each pair's 2 x 2 block.
    """
    theta = _theta(zeta=zeta, rho1=rho1, gamma=gamma, alpha=alpha, muX=muX, muY=muY)
    modes, ns = wave_modes(wave, indCos, ns)
    rate, forcing = _spectrum(theta, modes, 2, ns, 1, True)
    real, imaginary, _ = _step(rate, theta[6:8] @ modes, forcing, dt, ns)
    return {"G11C": real[:ns], "G11": real[ns:], "G12": -imaginary[ns:]}


def get_propagator(
    wave: ArrayLike,
    indCos: ArrayLike,
    zeta: float,
    rho1: float,
    gamma: float,
    alpha: float,
    muX: float,
    muY: float,
    dt: float = 1,
    ns: int = 4,
) -> Array:
    """Return the matrix G, shape (NF, NF), that moves the coefficients one step ``dt`` on."""
    Gvec = get_propagator_vec(wave, indCos, zeta, rho1, gamma, alpha, muX, muY, dt, ns)
    G = np.diag(np.concatenate([Gvec["G11C"], np.repeat(Gvec["G11"], 2)]))
    cos = np.arange(len(Gvec["G11C"]), len(G), 2)
    G[cos, cos + 1], G[cos + 1, cos] = Gvec["G12"], -Gvec["G12"]
    return G


def propagator_of(spateFT: Mapping[str, Any], par: Array, dt: float = 1) -> dict[str, Array]:
    """Return `get_propagator_vec` for a basis and a vector of parameters."""
    rest = dict(zip(check.PAR_NAMES[2:8], par[2:8], strict=True))
    return get_propagator_vec(spateFT["wave"], spateFT["indCos"], dt=dt, ns=spateFT["ns"], **rest)


def blocks(Gvec: object, size: int) -> tuple[Array, Array, Array]:
    """Check the ``Gvec`` argument against the number of coefficients."""
    if not isinstance(Gvec, Mapping) or not {"G11C", "G11", "G12"} <= Gvec.keys():
        raise ValueError("Gvec must be a dict with G11C, G11 and G12, as get_propagator_vec gives.")
    lone, diagonal = (check.vector(f"Gvec[{key!r}]", Gvec[key]) for key in ("G11C", "G11"))
    if (count := len(lone) + 2 * len(diagonal)) != size:
        raise ValueError(f"Gvec is for {count} coefficients, but there are {size}.")
    return lone, diagonal, check.vector("Gvec['G12']", Gvec["G12"], len(diagonal))


def propagate_spectral(
    alphat: ArrayLike,
    spateFT: Mapping[str, Any] | None = None,
    n: int | None = None,
    Gvec: Mapping[str, ArrayLike] | None = None,
    par: Parameters | None = None,
) -> Array:
    """Return ``G @ alphat``, shape (NF,), without forming G.

    Give ``spateFT`` from `spate_init` or ``n``; and ``Gvec`` from `get_propagator_vec` or ``par``.
    """
    if spateFT is None:
        if n is None:
            raise ValueError("Give spateFT or n.")
        spateFT = spate_init(n, 1)
    coefs = check.vector("alphat", alphat, np.shape(spateFT["wave"])[1])
    if Gvec is None:
        Gvec = propagator_of(spateFT, check.parameters("par (or Gvec)", par))
    lone, diagonal, corner = blocks(Gvec, len(coefs))
    coefs[: len(lone)] *= lone
    coefs[len(lone) :].view(complex)[:] *= diagonal - 1j * corner
    return coefs


def spate_sim(
    par: Parameters,
    n: int,
    T: int,
    seed: Seed = None,
    StartVal: ArrayLike | None = None,
    nu: float = 1,
) -> spateSim:
    """Simulate the field on the unit square, and noisy observations of it.

    Parameters
    ----------
    par : array or dict
        ``rho0, sigma2, zeta, rho1, gamma, alpha, muX, muY, tau2``.
    n, T : int
        Cells along each axis, and times.
    seed : int or numpy.random.Generator, optional
    StartVal : array, shape (n * n,), optional
        The first frame. By default it is one step's innovation.
    nu : float
        Smoothness of the forcing.

    Returns
    -------
    spateSim
        The field ``"xi"``, its coefficients ``"alpha"`` and the observations ``"w"``, each of
        shape (T, n * n); and ``"par"``, ``"n"`` and ``"T"``.
    """
    par = check.parameters("par", par, 9)
    n = check.side(n)
    T = check.whole("T", T)
    theta = check.checked("par", par)
    basis = unit_basis(n)
    rng = check.generator(seed)
    spde = SPDE(basis, *step_rows(np.ones(T - 1)), check.positive("nu", nu), "innovation")
    dynamics = spde.dynamics(theta)
    z = rng.standard_normal((T, n * n))
    if StartVal is not None:
        z[:1] = basis.analyse(check.vector("StartVal", StartVal, n * n).reshape(1, n, n))
        dynamics[0, 2] = 1.0
    coefs = propagate(z, dynamics, spde.rows)
    xi = basis.synthesise(coefs).reshape(T, n * n)
    w = xi + math.sqrt(theta[8]) * rng.standard_normal(xi.shape)
    return spateSim(xi=xi, w=w, alpha=to_spate(coefs, basis), par=par, n=n, T=T)
