"""Games, their equilibria, the classics of the laboratory, and the games of the papers."""

from gamemetrics.games.catalog import gamble_safe, joker, joker_games, matching_pennies, pursue_evade
from gamemetrics.games.classics import (
    minimum_effort,
    prisoners_dilemma,
    public_goods,
    travellers_dilemma,
    volunteers_dilemma,
)
from gamemetrics.games.game import Game

__all__ = [
    "Game",
    "gamble_safe",
    "joker",
    "joker_games",
    "matching_pennies",
    "minimum_effort",
    "prisoners_dilemma",
    "public_goods",
    "pursue_evade",
    "travellers_dilemma",
    "volunteers_dilemma",
]
