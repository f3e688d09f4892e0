"""The dynamic panel probit with peer effects (Liu, Kagel and Lee)."""

from gamemetrics.peer.margins import MarginalEffects
from gamemetrics.peer.model import PeerProbitGHK
from gamemetrics.peer.results import PeerProbitResults
from gamemetrics.peer.simulation import PAPER_PARAMS, simulate

__all__ = ["PAPER_PARAMS", "MarginalEffects", "PeerProbitGHK", "PeerProbitResults", "simulate"]
