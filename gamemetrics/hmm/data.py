"""Choices as the kernels take them."""

import numpy as np

from gamemetrics.core.data.panel import Panel
from gamemetrics.core.typing import Array


def read_steps(panel: Panel, choice: Array, n_actions: int) -> tuple[Array, Array]:
    """Where each history starts, and a symbol for each step: the action, or ``n_actions`` for none."""
    # The kernels take a step for every period, so a gap becomes periods without a choice.
    step = panel.slot
    symbols = np.full(step[-1] + 1, n_actions, dtype=np.intc)
    symbols[step[choice >= 0]] = choice[choice >= 0]
    starts = np.append(step[panel.starts[:-1]], len(symbols)).astype(np.intp)
    return starts, symbols
