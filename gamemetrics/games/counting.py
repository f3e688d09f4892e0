"""The ways in which some players can spread over the actions, in one fixed order.

With two actions, way i is that in which i players take the second. The order does not depend on the number of
players: one more player only adds to the first count and to the end of the list.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def n_ways(n_players: int, n_actions: int) -> int:
    """How many there are."""
    return math.comb(n_players + n_actions - 1, n_actions - 1)


def skips(n_players: int, n_actions: int) -> Array:
    """Entry (j, s): how many ways precede those in which s players take an action after action j."""
    rows = [np.arange(n_players + 2)]
    while len(rows) < n_actions - 1:
        rows.append(np.cumsum(rows[-1]))
    return np.array(rows[::-1][: n_actions - 1], dtype=np.intp).reshape(n_actions - 1, n_players + 2)


def list_ways(n_players: int, n_actions: int) -> Array:
    """A row of counts for each way."""
    left = np.arange(n_ways(n_players, n_actions))
    counts, placed = np.empty((len(left), n_actions), dtype=np.intp), np.full(len(left), n_players)
    for j, skipped in enumerate(skips(n_players, n_actions)):
        later = np.searchsorted(skipped, left, side="right") - 1
        counts[:, j], placed, left = placed - later, later, left - skipped[later]
    counts[:, -1] = placed
    return counts


def _later(counts: Array) -> Array:
    return np.cumsum(counts[:, :0:-1], axis=1)[:, ::-1]


def positions(counts: Array) -> Array:
    """Where each row of counts stands in the list."""
    skipped = skips(int(counts.sum(axis=1).max(initial=0)), counts.shape[1])
    return skipped[np.arange(len(skipped)), _later(counts)].sum(axis=1)


def successors(counts: Array) -> Array:
    """Entry (i, j): where row i stands once one more player has taken action j."""
    steps = np.diff(skips(int(counts.sum(axis=1).max(initial=0)), counts.shape[1]))
    moved = np.column_stack([positions(counts), steps[np.arange(len(steps)), _later(counts)]])
    return np.cumsum(moved, axis=1).astype(np.intp)
