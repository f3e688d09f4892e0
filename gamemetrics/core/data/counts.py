"""The ``count`` column."""

from typing import Any

import numpy as np

from gamemetrics.core.data import columns as col
from gamemetrics.core.data.panel import Panel
from gamemetrics.core.data.seats import Seats
from gamemetrics.core.typing import Array


def read_counts(panel: Panel, count: Any, seats: Seats, choice: Array) -> Array:
    """How many choices each panel row stands for. It may be missing only where the choice is."""
    counts = panel.numeric(count, "count", required=choice >= 0)
    counts = np.where(np.isnan(counts), 0, counts)
    if (counts < 0).any():
        row = int(np.argmax(counts < 0))
        raise ValueError(
            f"count: column {count!r} is {counts[row]:g} at {panel.where(row)}, but a count cannot be negative. "
            "Correct it."
        )
    if (counts != counts.round()).any() and ((counts > 0) & (counts < 1.03)).any():
        _refuse_frequencies(panel, count, seats, choice, np.where(choice >= 0, counts, 0))
    return counts


def _refuse_frequencies(panel: Panel, count: Any, seats: Seats, choice: Array, counts: Array) -> None:
    """Raise if a game and role's entries sum to 1, or if all of them come in sets that do."""
    cell = col.combine([seats.game, seats.role])
    first, totals = col.first_rows(cell), np.bincount(cell, counts)
    sets = np.bincount(cell) / [seats.games[seats.game[row]].shape[seats.role[row]] for row in first]
    fractional = np.bincount(cell, counts != np.round(counts)) > 0
    suspect = fractional & (np.abs(totals - 1) < 0.03)
    if counts.max() <= 1 and np.ptp(counts) > 0:
        # value_counts gives no row to an action that nobody chose; the commonest action then counts the sets.
        entry, most = col.combine([cell, np.maximum(choice, 0)]), np.zeros(len(first))
        np.maximum.at(most, cell, np.bincount(entry, counts > 0)[entry])
        whole = (np.abs(totals - totals.round()) < 0.03) & (totals.round() >= most)
        suspect |= (np.abs(totals / sets - 1) < 0.03).all() or (whole.all() and (totals.round() == most).any())
    if suspect.any():
        raise ValueError(
            f"count: column {count!r} holds frequencies, not counts: its entries sum to 1 over the actions, as at "
            f"{panel.where(first[np.argmax(suspect)])}. Standard errors need the sample size, so multiply each "
            "frequency by the number of choices behind it."
        )
