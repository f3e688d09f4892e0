"""Which rows of a panel are in the likelihood, and what they chose."""

import hashlib
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gamemetrics.core.data.panel import Panel
from gamemetrics.core.typing import Array


@dataclass(frozen=True)
class Choices:
    """What clustering and resampling need to know of a model's data. Arrays are in panel order.

    Attributes
    ----------
    codes : each row's choice, -1 if missing.
    used : which rows have a likelihood term.
    counts : how many choices each row adds to the likelihood.
    by_row : whether the likelihood has a term per row, rather than per subject.
    """

    panel: Panel
    codes: Array
    used: Array
    counts: Array
    by_row: bool

    @property
    def per_history(self) -> Array:
        """How many choices each history adds."""
        return np.add.reduceat(self.counts, self.panel.starts[:-1])

    @property
    def fingerprint(self) -> str:
        """Equal for the same choices of the same subjects and periods, whatever the order of rows."""
        parts = [self.panel.subject, self.panel.period, self.codes]
        rows = np.column_stack([pd.factorize(part[self.used])[0] for part in parts]).astype("<i8")
        return hashlib.sha256(rows.tobytes() + self.counts[self.used].astype("<f8").tobytes()).hexdigest()


def matched_rows(first: Choices, second: Choices) -> tuple[Array, Array] | None:
    """The used panel rows of each, in an order in which they hold the same choices; None if they do not.

    Rows are paired by subject and period, by the tables' index, or by the columns that the tables share.
    """
    rows = np.flatnonzero(first.used), np.flatnonzero(second.used)
    if len(rows[0]) != len(rows[1]):
        return None
    if first.fingerprint == second.fingerprint:
        return rows
    tables = [each.panel.table.iloc[each.panel.order[own]] for each, own in zip((first, second), rows, strict=True)]
    tables = [table.loc[:, ~table.columns.duplicated()] for table in tables]
    shared = [name for name in tables[0].columns if name in tables[1].columns]
    for key in (lambda table: table.index.to_frame(), lambda table: table[shared])[: 1 + bool(shared)]:
        hashes = [pd.util.hash_pandas_object(key(table).astype(str), index=False).to_numpy() for table in tables]
        if np.array_equal(np.sort(hashes[0]), np.sort(hashes[1])):
            own, other = (each[np.argsort(keys, kind="stable")] for each, keys in zip(rows, hashes, strict=True))
            # The two may code the actions differently, as L and R against 0 and 1.
            alike = np.array_equal(pd.factorize(first.codes[own])[0], pd.factorize(second.codes[other])[0])
            if alike and np.array_equal(first.counts[own], second.counts[other]):
                return own, other
    return None
