"""Which rows of a panel are in the likelihood, and what they chose."""

from dataclasses import dataclass

import numpy as np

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
