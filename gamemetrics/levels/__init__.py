"""Cognitive hierarchy and level-k models of play in one-shot games."""

from gamemetrics.levels.model import CognitiveHierarchy
from gamemetrics.levels.results import CognitiveHierarchyResults
from gamemetrics.levels.simulation import simulate

__all__ = ["CognitiveHierarchy", "CognitiveHierarchyResults", "simulate"]
