"""The latent Gaussian model: terms, observation sets and a solver. It knows nothing of PyMC."""
