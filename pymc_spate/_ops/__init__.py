"""PyTensor Ops around the kernels of the spectral core."""
