"""The payoffs of the papers' games, as arguments of ``Game``. Roles are "row" and "col"."""

import re
from typing import Any

import numpy as np

_ROLES, _SIDES = ("row", "col"), [["L", "R"]] * 2


def _joker(name: str, diagonal: tuple[int, int, int]) -> tuple[Any, ...]:
    """Only the row player's payoffs on the diagonal differ between the four games."""
    row = np.array([[10, 30, 10], [30, 10, 10], [10, 10, 30]])
    column = 40 - row
    np.fill_diagonal(row, diagonal)
    return [row, column], [["1", "2", "J"]] * 2, _ROLES, name


_GAMES = {
    "joker1": _joker("Symmetric Joker", (10, 10, 30)),
    "joker2": _joker("Low Joker", (10, 10, 55)),
    "joker3": _joker("High Joker", (25, 25, 30)),
    "joker4": _joker("Low 2", (20, 10, 30)),
    "matching_pennies": ([[[4, 0], [0, 4]], [[0, 4], [4, 0]]], _SIDES, _ROLES, "Matching Pennies"),
    "pursue_evade": ([[[1, 0], [0, 2]], [[-1, 0], [0, -2]]], _SIDES, _ROLES, "Pursue-Evade"),
    "gamble_safe": ([[[2, 0], [1, 1]], [[0, 1], [2, 1]]], _SIDES, _ROLES, "Gamble-Safe"),
}


def by_name(name: str) -> tuple[Any, ...]:
    """A game's payoffs, actions, roles and title by its name, whatever the case, spaces or hyphens."""
    for key, game in _GAMES.items():
        if _squeezed(name) in (_squeezed(key), _squeezed(game[-1])):
            return game
    raise ValueError(f"There is no game called {name!r}. Choose from {sorted(_GAMES)}.")


def _squeezed(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()
