"""The games of the papers. Roles are "row" and "col"."""

import re

import numpy as np

from gamemetrics.games.game import Game

_ROLES = ("row", "col")
# The row player's payoffs on the diagonal; nothing else differs between the four games.
_JOKERS = {
    1: ("Symmetric Joker", (10, 10, 30)),
    2: ("Low Joker", (10, 10, 55)),
    3: ("High Joker", (25, 25, 30)),
    4: ("Low 2", (20, 10, 30)),
}


def matching_pennies() -> Game:
    """Matching Pennies as in Ichimura and Bracht (2001): the row player gets 4 for a match."""
    return Game([[[4, 0], [0, 4]], [[0, 4], [4, 0]]], [["L", "R"]] * 2, _ROLES, "Matching Pennies")


def pursue_evade() -> Game:
    """Pursue-Evade as in Shachat, Swarthout and Wei (2014)."""
    return Game([[[1, 0], [0, 2]], [[-1, 0], [0, -2]]], [["L", "R"]] * 2, _ROLES, "Pursue-Evade")


def gamble_safe() -> Game:
    """Gamble-Safe as in Shachat, Swarthout and Wei (2014). "L" gambles and "R" is safe."""
    return Game([[[2, 0], [1, 1]], [[0, 1], [2, 1]]], [["L", "R"]] * 2, _ROLES, "Gamble-Safe")


def joker(number: int) -> Game:
    """Joker game 1, 2, 3 or 4 of Melo, Pogorelskiy and Shum, with the actions "1", "2" and "J"."""
    if number not in _JOKERS:
        raise ValueError(f"The Joker games are numbered 1 to 4, not {number!r}.")
    name, diagonal = _JOKERS[number]
    row = np.array([[10, 30, 10], [30, 10, 10], [10, 10, 30]])
    column = 40 - row
    np.fill_diagonal(row, diagonal)
    return Game([row, column], [["1", "2", "J"]] * 2, _ROLES, name)


def joker_games() -> dict[int, Game]:
    """The four Joker games by number."""
    return {number: joker(number) for number in _JOKERS}


def by_name(name: str) -> Game:
    """A game by its name, whatever the case, spaces or hyphens."""
    games = {f"joker{number}": game for number, game in joker_games().items()}
    games.update(matching_pennies=matching_pennies(), pursue_evade=pursue_evade(), gamble_safe=gamble_safe())
    for key, game in games.items():
        if _squeezed(name) in (_squeezed(key), _squeezed(str(game.name))):
            return game
    raise ValueError(f"There is no game called {name!r}. Choose from {sorted(games)}.")


def _squeezed(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()
