"""Monte Carlo studies and power analysis."""

from gamemetrics.montecarlo.power import PowerResults, power
from gamemetrics.montecarlo.results import MonteCarloResults
from gamemetrics.montecarlo.runner import monte_carlo

__all__ = ["MonteCarloResults", "PowerResults", "monte_carlo", "power"]
