"""New choices, or new counts, for the rows of a table."""

import numpy as np
import pandas as pd

from gamemetrics.core.data import columns as col
from gamemetrics.core.typing import Array


def choices(p: Array, rng: np.random.Generator) -> Array:
    """One draw for each row of probabilities, which lie along the last axis."""
    return (rng.random((*p.shape[:-1], 1)) >= np.cumsum(p, axis=-1)[..., :-1]).sum(axis=-1)


def counts(
    old: Array,
    choice: Array,
    p: Array,
    sizes: Array,
    cell: Array,
    others: pd.DataFrame,
    where: col.Locator,
    rng: np.random.Generator,
) -> Array:
    """Counts shared out anew within each batch: a set of rows that lists every action.

    Rows of one ``cell`` have the same probabilities. Any of the ``others`` columns that divides the
    cells into such sets, as a matching group does, keeps its totals.
    """
    rows = np.flatnonzero(choice >= 0)
    action, sizes = choice[rows], sizes[rows]

    def incomplete(batch: Array) -> Array:
        return np.bincount(batch[col.first_rows(col.combine([batch, action]))])[batch] < sizes

    batch = col.combine([cell[rows]])
    if (lacking := incomplete(batch)).any():
        raise ValueError(
            f"Simulating counts needs a row for every action, but some are absent beside "
            f"{where(rows[np.argmax(lacking)])}. Add those rows with a count of 0."
        )
    for j in range(others.shape[1]):
        finer = col.combine([batch, pd.factorize(others.iloc[rows, j].astype(str))[0] + 1])
        batch = batch if incomplete(finer).any() else finer
    entry = col.combine([batch, action])
    chance, new = p[rows, action] / np.bincount(entry)[entry], old.copy()
    for members in np.split(np.argsort(batch, kind="stable"), np.cumsum(np.bincount(batch))[:-1]):
        total = old[rows[members]].sum()
        whole = max(round(total), 1)
        new[rows[members]] = rng.multinomial(whole, chance[members] / chance[members].sum()) * (total / whole)
    return new
