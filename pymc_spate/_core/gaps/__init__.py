"""Imputation on a grid: fast products with its covariance, and the moves made of them."""
