"""Marginal effects, of the design's columns or of the table's."""

from gamemetrics.peer.margins.report import MarginalEffects

__all__ = ["MarginalEffects"]
