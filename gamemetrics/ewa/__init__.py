"""Experience-weighted attraction learning (Camerer and Ho 1999; Ichimura and Bracht 2001)."""

from gamemetrics.ewa.model import EWALearning
from gamemetrics.ewa.results import EWAResults
from gamemetrics.ewa.simulation import simulate

__all__ = ["EWALearning", "EWAResults", "simulate"]
