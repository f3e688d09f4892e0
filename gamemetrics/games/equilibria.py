"""Nash equilibria of two-player games, from the vertices of the best-response polytopes."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

_TOLERANCE = 1e-9
_MOST_BASES = 200_000


def _vertices(payoffs: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Mixtures over columns at the vertices of {y >= 0, payoffs @ y <= 1}, and the best rows against each."""
    # Equilibria are unchanged by this rescaling, which makes the polytope bounded and the tolerance relative.
    payoffs = 1 + (payoffs - payoffs.min()) / (np.ptp(payoffs) or 1)
    n_rows, n_columns = payoffs.shape
    found: dict[tuple[float, ...], NDArray[Any]] = {}
    for size in range(1, min(payoffs.shape) + 1):
        row_sets = np.array(list(itertools.combinations(range(n_rows), size)))
        for columns in map(list, itertools.combinations(range(n_columns), size)):
            blocks = payoffs[:, columns][row_sets]
            blocks = blocks[np.linalg.svd(blocks, compute_uv=False)[:, -1] > 1e-12]
            points = np.zeros((len(blocks), n_columns))
            points[:, columns] = np.linalg.solve(blocks, np.ones((len(blocks), size, 1)))[..., 0]
            feasible = (points >= -_TOLERANCE).all(axis=1) & (points @ payoffs.T <= 1 + _TOLERANCE).all(axis=1)
            for point in np.where(points > _TOLERANCE, points, 0)[feasible]:
                found.setdefault(tuple(point.round(8)), point)
    points = np.array(list(found.values()))
    return points / points.sum(axis=1, keepdims=True), points @ payoffs.T >= 1 - _TOLERANCE


def support_enumeration(row: NDArray[Any], column: NDArray[Any]) -> list[tuple[NDArray[Any], NDArray[Any]]]:
    """All extreme equilibria, those with the smallest supports first."""
    if math.comb(sum(row.shape), row.shape[0]) > _MOST_BASES:
        raise ValueError(f"A {row.shape[0]} x {row.shape[1]} game has too many supports to enumerate. Use Gambit.")
    ys, best_rows = _vertices(row)
    xs, best_columns = _vertices(column.T)
    regret = (xs > 0) @ ~best_rows.T | ~best_columns @ (ys > 0).T
    return [(xs[i], ys[j]) for i, j in np.argwhere(~regret)]
