"""The default model: priors, start values, sampling, prediction and saving."""
