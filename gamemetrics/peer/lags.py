"""What came before each choice: the subject's own past, the peers' past, and the formula's helpers."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from gamemetrics.core.data import columns as col
from gamemetrics.core.data.panel import Panel
from gamemetrics.core.exceptions import check_count
from gamemetrics.core.typing import Array, Helpers


class Timeline:
    """Every period of every history, gaps included. Each is a slot; panel row r is slot ``slot[r]``.

    Attributes
    ----------
    starts : history ``h`` has the slots ``starts[h]:starts[h + 1]``.
    history, moment : each slot's history and time.
    age : how many periods of its history precede each panel row.
    meeting : equal for slots of the same group and time. Without groups each slot is alone.
    """

    def __init__(self, panel: Panel, group: Array | None) -> None:
        self.slot = panel.slot
        self.size = int(self.slot[-1]) + 1
        self.starts = np.append(self.slot[panel.starts[:-1]], self.size).astype(np.intp)
        self.age = self.slot - self.starts[panel.history]
        slots, row = np.arange(self.size), np.repeat(np.arange(panel.n_rows), panel.gap + 1)
        self.history, self.moment = panel.history[row], panel.moment[row] - (self.slot[row] - slots)
        self.meeting = slots
        if group is not None:
            # In a gap the group is known only if the history never changes it.
            moves = np.bincount(panel.history, group != group[panel.starts[panel.history]]) > 0
            alone = (self.slot[row] != slots) & moves[self.history]
            self.meeting = col.combine([np.where(alone, group.max() + 1 + slots, group[row]), self.moment])

    def restricted(self, panel: Panel, histories: Array) -> "Timeline":
        """The timeline of ``panel``, which is this one's cut down to the mask ``histories``."""
        part = Timeline(panel, None)
        part.meeting = self.meeting[histories[self.history]]
        return part

    def spread(self, choice: Array) -> Array:
        """Choice codes by slot, -1 in gaps."""
        codes = np.full(self.size, -1)
        codes[self.slot] = choice
        return codes

    def before(self, by_slot: Array) -> Array:
        """For each panel row, a mask's entry in the period before; True in a history's first period."""
        return (self.age == 0) | by_slot[self.slot - 1]


def peer_means(choice: Array, meeting: Array) -> tuple[Array, Array]:
    """The share of 1s among the others of each meeting who made a choice (0 if none did), and their number."""
    ones, chose = (choice == 1).astype(float), (choice >= 0).astype(float)
    others = np.bincount(meeting, chose)[meeting] - chose
    return (np.bincount(meeting, ones)[meeting] - ones) / np.maximum(others, 1), others


def formula_helpers(panel: Panel, timeline: Timeline) -> Helpers:
    """``lag`` and ``subject_mean``, which take and return values in the user's order."""

    def in_panel_order(x: Any, helper: str) -> pd.Series:
        if np.ndim(x) != 1 or len(x) != panel.n_rows:
            raise ValueError(f"{helper} takes one column, as in {helper}(x); for a category write C({helper}(x))")
        series = pd.Series(x).infer_objects().iloc[panel.order].reset_index(drop=True)
        if types.is_numeric_dtype(series.dtype) or types.infer_dtype(series) == "boolean":
            return series.astype(float)
        return series

    def lag(x: Any, periods: int = 1, initial: Any = None) -> Any:
        series, periods = in_panel_order(x, "lag"), check_count("periods", periods)
        early = timeline.age < periods
        source = timeline.spread(np.arange(panel.n_rows))[np.maximum(timeline.slot - periods, 0)]
        lagged = series.reindex(np.where(early, -1, source)).reset_index(drop=True)
        if initial is None and types.is_float_dtype(series.dtype):
            initial = 0.0
        if initial is not None:
            known = not isinstance(lagged.dtype, pd.CategoricalDtype) or initial in lagged.cat.categories
            lagged = (lagged if known else lagged.astype(object)).mask(early, initial)
        return lagged.iloc[panel.unsort(np.arange(panel.n_rows))].reset_index(drop=True)

    def subject_mean(x: Any) -> Any:
        series = in_panel_order(x, "subject_mean")
        if not types.is_float_dtype(series.dtype):
            raise ValueError("subject_mean takes numbers; for a label write subject_mean(x == 'label')")
        return pd.Series(panel.unsort(series.groupby(panel.subject).transform("mean").to_numpy()))

    return {"lag": lag, "subject_mean": subject_mean}
