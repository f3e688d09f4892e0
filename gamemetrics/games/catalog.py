"""The games of the papers. Roles are "row" and "col"."""

from gamemetrics.games.game import Game

_JOKERS = (1, 2, 3, 4)


def matching_pennies() -> Game:
    """Matching Pennies as in Ichimura and Bracht (2001): the row player gets 4 for a match."""
    return Game.named("matching_pennies")


def pursue_evade() -> Game:
    """Pursue-Evade as in Shachat, Swarthout and Wei (2014)."""
    return Game.named("pursue_evade")


def gamble_safe() -> Game:
    """Gamble-Safe as in Shachat, Swarthout and Wei (2014). "L" gambles and "R" is safe."""
    return Game.named("gamble_safe")


def joker(number: int) -> Game:
    """Joker game 1, 2, 3 or 4 of Melo, Pogorelskiy and Shum, with the actions "1", "2" and "J"."""
    if number not in _JOKERS:
        raise ValueError(f"The Joker games are numbered 1 to 4, not {number!r}.")
    return Game.named(f"joker{int(number)}")


def joker_games() -> dict[int, Game]:
    """The four Joker games by number."""
    return {number: joker(number) for number in _JOKERS}
