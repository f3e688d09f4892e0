"""Self-tuning EWA (Ho, Camerer and Chong 2007), in which phi and delta are read off each subject's experience."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gamemetrics.core.data import columns as col
from gamemetrics.core.typing import Array
from gamemetrics.ewa._play import TIE
from gamemetrics.ewa.data import Play
from gamemetrics.games import Game


@dataclass(frozen=True)
class Tuning:
    """What the recorded play implies for each row, whatever the parameters are.

    Attributes
    ----------
    seen : a code for the others' play, or -1 if the row teaches nothing.
    phi : the period's phi; 1 where nothing was seen.
    gains : the payoffs that are at least the received one, and 0 for the others.
    """

    seen: Array
    phi: Array
    gains: Array

    def restricted_to(self, rows: Array) -> "Tuning":
        """The same for the rows of some histories."""
        return Tuning(self.seen[rows], self.phi[rows], self.gains[rows])


def read_tuning(play: Play, history: Array) -> Tuning:
    """Each row's phi and reinforcements."""
    assert play.others is not None
    seen = np.full(len(history), -1, dtype=np.intp)
    for k, player in enumerate(play.players):
        assert player.game is not None
        rows = (play.player[history] == k) & (play.choice >= 0) & ~play.unobserved
        seen[rows] = _codes(player.game, player.role)[tuple(play.others[rows, : player.game.n_roles - 1].T)]
    received = np.take_along_axis(play.payoffs, play.choice[:, None], axis=1)
    gains = np.where(play.payoffs < received - TIE * np.abs(received), 0, play.payoffs)
    return Tuning(seen, _phi(history, seen), gains)


def _phi(history: Array, seen: Array) -> Array:
    """One less half the squared distance between the frequencies of ``seen`` so far and its latest value."""
    phi, rows = np.ones(len(seen)), seen >= 0
    history = history[rows]
    same = pd.Series(history).groupby(col.combine([history, seen[rows]])).cumcount().to_numpy() + 1
    # A count that rises to n adds 2n - 1 to the sum of the squared counts.
    total, squares = pd.DataFrame({"total": 1, "squares": 2 * same - 1}).groupby(history).cumsum().to_numpy().T
    phi[rows] = 0.5 + same / total - squares / (2 * total**2)
    return phi


def _codes(game: Game, role: int) -> Array:
    """A code for each profile of the others' actions. In a symmetric game it does not matter who took which."""
    shape = game.own_payoffs(role).shape[1:]
    profiles = np.indices(shape).reshape(len(shape), -1)
    return col.combine(list(np.sort(profiles, axis=0) if game.is_symmetric else profiles)).reshape(shape)


def flat_signals(games: list[Game], tables: Array) -> Array:
    """The code of what each role sees of the others, laid out like the simulator's ``tables`` of payoffs."""
    signals = np.zeros(tables.shape, dtype=np.intp)
    for g, game in enumerate(games):
        for role in range(game.n_roles):
            codes = np.broadcast_to(np.expand_dims(_codes(game, role), role), game.shape)
            signals[g, role, : codes.size] = codes.ravel()
    return signals
