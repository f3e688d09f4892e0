"""Cycles of games: how many there are, their list, and the search for a violated one."""

import itertools
import math
from functools import lru_cache

import numpy as np

from gamemetrics.core.typing import Array


@lru_cache(maxsize=64)
def count_cycles(n_games: int, longest: int) -> int:
    """The number of cycles of 2 to ``longest`` games, counting rotations once."""
    return sum(math.perm(n_games, length) // length for length in range(2, longest + 1))


@lru_cache(maxsize=8)
def list_cycles(n_games: int, longest: int) -> tuple[Array, Array]:
    """Each cycle's games from its lowest on, and its edges as ``from * n_games + to``; both padded with -1."""
    shape = (count_cycles(n_games, longest), longest)
    games, edges, start = np.full(shape, -1, dtype=np.intc), np.full(shape, -1, dtype=np.intc), 0
    for length in range(2, longest + 1):
        members = np.array(list(itertools.combinations(range(n_games), length)), dtype=np.intc)
        orders = np.array([(0, *rest) for rest in itertools.permutations(range(1, length))])
        found = members[:, orders].reshape(-1, length)
        games[start : start + len(found), :length] = found
        edges[start : start + len(found), :length] = found * n_games + np.roll(found, -1, axis=1)
        start += len(found)
    games.setflags(write=False)
    edges.setflags(write=False)
    return games, edges


def negative_cycle(weights: Array, tolerance: float) -> list[int] | None:
    """A cycle whose edges ``weights[from, to]`` average below ``-tolerance``, if any (Bellman-Ford).

    SciPy's routine tells that there is one, but not which.
    """
    n = len(weights)
    weights, nodes = weights + tolerance, np.arange(n)
    distance, parent = np.zeros(n), np.full(n + 1, n)
    for _ in range(n):
        through = distance[:, None] + weights
        best = through.argmin(axis=0)
        shorter = through[best, nodes] < distance
        if not shorter.any():
            break
        distance = np.where(shorter, through[best, nodes], distance)
        parent[:n][shorter] = best[shorter]
        # A node whose ancestors never end at the root, n, hangs from a cycle.
        ancestor = parent
        for _ in range(n.bit_length()):
            ancestor = ancestor[ancestor]
        if ancestor.min() < n:
            cycle = [int(ancestor.min())]
            while parent[cycle[-1]] != cycle[0]:
                cycle.append(int(parent[cycle[-1]]))
            return [cycle[0], *cycle[:0:-1]]
    return None
