"""Declaring parameters, their ranges, and the map to each history's values."""

from gamemetrics.core.parameters.declarations import Parameter, Shares

__all__ = ["Parameter", "Shares"]
