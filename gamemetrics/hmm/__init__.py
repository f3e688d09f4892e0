"""A hidden Markov model of pure and mixed strategy play (Shachat, Swarthout and Wei 2014)."""

from gamemetrics.hmm.model import HMMStrategy
from gamemetrics.hmm.results import HMMResults
from gamemetrics.hmm.simulation import simulate
from gamemetrics.hmm.states import states_from_game

__all__ = ["HMMResults", "HMMStrategy", "simulate", "states_from_game"]
