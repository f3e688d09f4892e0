"""The periods that a history went through without a row.

Only the subject's own numbering or own group can show one. That others played longer, or at other times, does not.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse
from scipy.sparse import csgraph

from gamemetrics.core.data import columns as col
from gamemetrics.core.typing import Array


@dataclass
class Clock:
    """When each panel row was played.

    Attributes
    ----------
    continues : whether the row follows another of its history.
    match : a code, rising with time, for all the period columns but the last.
    tick, labels : the rank of the row's value in the last period column, and the values of the ranks.
    """

    subject: Array
    continues: Array
    match: Array
    tick: Array
    labels: pd.Index

    @property
    def time(self) -> Array:
        """A number for each row that rises with time, and leaves room for every tick of every match."""
        return self.match.astype(np.int64) * len(self.labels) + self.tick


def skipped(clock: Clock, group: Array | None) -> tuple[Array, Array]:
    """For each period without a row, in order: the panel row that follows it, and its ``time``."""
    found = [_by_numbering(clock)] + ([] if group is None else [_by_group(clock, group)])
    rows, times = np.unique(np.hstack(found), axis=1)
    return rows.astype(np.intp), times


def _between(rows: Array, keys: Array, after: Array, before: Array) -> Array:
    """Pairs of each of ``rows`` and the sorted ``keys`` that lie strictly between its two ends."""
    first = np.searchsorted(keys, after, "right")
    counts = np.maximum(np.searchsorted(keys, before, "left") - first, 0)
    return np.array([np.repeat(rows, counts), keys[col.ranges(first, counts)]], dtype=np.int64)


def _by_numbering(clock: Clock) -> Array:
    tick, n = clock.tick, len(clock.labels)
    within = clock.continues & (np.diff(clock.match, prepend=-1) == 0)
    rows = np.flatnonzero(within & (np.diff(tick, prepend=0) > 1))
    if not len(rows) or _hardly_shared(clock, int((tick[rows] - tick[rows - 1] - 1).sum())):
        return np.zeros((2, 0), dtype=np.int64)
    calendar, numbers = np.zeros(n, dtype=np.int64), None
    if types.is_numeric_dtype(clock.labels):
        numbers = clock.labels.to_numpy(dtype=float)
        # From 103 to 201, where most numbers between are no periods, the numbering starts afresh rather than skips.
        steps = (numbers[tick[rows]] - numbers[tick[rows - 1]]) / np.median(np.diff(numbers))
        rows = rows[tick[rows] - tick[rows - 1] > steps / 3]
    if clock.labels.inferred_type.startswith(("date", "time")) or (
        numbers is not None and np.median(np.diff(numbers)) != 1
    ):
        calendar = _calendars(clock)
    own = calendar[tick[rows]] * n
    pairs = _between(rows, np.sort(calendar * n + np.arange(n)), own + tick[rows - 1], own + tick[rows])
    pairs[1] = clock.match[pairs[0]] * n + pairs[1] % n
    return pairs


def _hardly_shared(clock: Clock, n_skipped: int) -> bool:
    """Whether the values are like clock times, which differ from one subject to the next."""
    n_rows = len(clock.tick)
    each_its_own = len(clock.labels) > 0.75 * n_rows and clock.subject.max() > 1
    return n_skipped > (0.75 if each_its_own else 7) * n_rows


def _calendars(clock: Clock) -> Array:
    """A code for each tick, equal for those that subjects connect. Sessions on other dates get their own."""
    n = len(clock.labels)
    size = n + int(clock.subject.max()) + 1
    graph = sparse.coo_matrix((np.ones(len(clock.tick)), (clock.tick, n + clock.subject)), shape=(size, size))
    return csgraph.connected_components(graph, directed=False)[1][:n].astype(np.int64)


def _by_group(clock: Clock, group: Array) -> Array:
    """The rest of the match that the last row's group played, and the start of that of the next row's group."""
    n, time = len(clock.labels), clock.time
    span, rows = (int(clock.match.max()) + 1) * n, np.flatnonzero(clock.continues)
    meetings = np.unique(group * span + time)
    history = np.cumsum(~clock.continues) - 1
    stays = (np.bincount(history, group != group[col.first_rows(history)][history]) == 0)[history[rows]]
    last, now = time[rows - 1], time[rows]
    # A group that never changes also shows whole matches that the subject missed.
    end = np.where(stays, now, np.minimum(now, (last // n + 1) * n))
    start = np.where(stays, now, np.maximum(last, now // n * n - 1))
    old, new = group[rows - 1] * span, group[rows] * span
    pairs = np.hstack(
        [_between(rows, meetings, old + last, old + end), _between(rows, meetings, new + start, new + now)]
    )
    pairs[1] %= span
    # Where members hardly ever act at the same time, the values are clock times.
    apart = min(len(meetings), max(pairs.shape[1], n * (clock.subject.max() > 1))) > 0.75 * len(time)
    return pairs[:, :0] if apart else pairs
