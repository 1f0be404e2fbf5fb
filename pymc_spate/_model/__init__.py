"""Describe the model, once: a sum of parts, seen through a family, on a support."""
