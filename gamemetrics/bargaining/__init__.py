"""Belief learning in multilateral bargaining (Baron and Ferejohn 1989; Frechette 2009)."""

from gamemetrics.bargaining import frechette
from gamemetrics.bargaining.equilibrium import BaronFerejohnEquilibrium, baron_ferejohn
from gamemetrics.bargaining.model import BargainingBeliefLearning
from gamemetrics.bargaining.proposals import ProposalTypes, proposal_types
from gamemetrics.bargaining.results import BargainingResults, Hypotheses
from gamemetrics.bargaining.simulation import Experiment, simulate

__all__ = [
    "BargainingBeliefLearning",
    "BargainingResults",
    "BaronFerejohnEquilibrium",
    "Experiment",
    "Hypotheses",
    "ProposalTypes",
    "baron_ferejohn",
    "frechette",
    "proposal_types",
    "simulate",
]
