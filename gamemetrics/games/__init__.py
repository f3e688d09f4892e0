"""Normal-form games, their equilibria, and the games of the five papers."""

from gamemetrics.games.catalog import gamble_safe, joker, joker_games, matching_pennies, pursue_evade
from gamemetrics.games.game import Game

__all__ = ["Game", "gamble_safe", "joker", "joker_games", "matching_pennies", "pursue_evade"]
