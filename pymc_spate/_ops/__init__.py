"""PyTensor Ops around the kernels of the spectral core."""

from . import batches, jax_backend  # noqa: F401  (they register the Ops with C and JAX)
