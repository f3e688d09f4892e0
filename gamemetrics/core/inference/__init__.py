"""Covariances, resampling and tests, from a likelihood and arrays."""
