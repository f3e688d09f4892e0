"""Mixtures over actions, as users give them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gamemetrics.core.exceptions import listing, plain
from gamemetrics.core.typing import Array

TOLERANCE = 1e-8


def read_mixture(given: Any, what: str) -> dict[Any, float]:
    """A checked ``{action: probability}``."""
    if not isinstance(given, Mapping | pd.Series):
        raise TypeError(f"{what} must be a dict such as {{'L': 0.5, 'R': 0.5}}, not {given!r}.")
    mixture = {plain(action): plain(value) for action, value in given.items()}
    for action, value in mixture.items():
        if isinstance(value, str) or not hasattr(value, "__float__") or not 0 <= value <= 1:
            raise ValueError(f"{what} gives {action!r} the probability {value!r}. Give a number from 0 to 1.")
    total = float(sum(mixture.values()))
    if abs(total - 1) > TOLERANCE:
        raise ValueError(
            f"The probabilities of {what} sum to {total:.10g}, not 1. Give every action that it plays, and write "
            "fractions in full: 1 / 3 rather than 0.33."
        )
    return {action: float(value) / total for action, value in mixture.items()}


def mixture_for(given: Any, actions: Sequence[Any], what: str) -> Array:
    """A checked ``{action: probability}`` as probabilities in the order of ``actions``."""
    mixture = read_mixture(given, what)
    if strange := [action for action in mixture if action not in actions]:
        raise ValueError(f"{what} plays {listing(strange)}, but the actions are {listing(actions)}. Correct either.")
    return np.array([mixture.get(action, 0.0) for action in actions])
