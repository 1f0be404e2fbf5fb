"""Spectral core on plain arrays. Nothing here imports PyMC or PyTensor."""
