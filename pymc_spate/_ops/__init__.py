"""PyTensor Ops around the kernels of the spectral core."""

from . import jax_backend  # noqa: F401  (registers the Ops with JAX, when that is used)
