"""What came before each choice: the subject's own past and the peers' past."""

import numpy as np

from gamemetrics.core.data import columns as col
from gamemetrics.core.data.panel import Panel
from gamemetrics.core.typing import Array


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
        self.age = panel.age
        slots, row = np.arange(self.size), np.repeat(np.arange(panel.n_rows), panel.gap + 1)
        self.history, self.moment = panel.history[row], panel.slot_moment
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
