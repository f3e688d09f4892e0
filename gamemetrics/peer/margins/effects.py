"""What the two kinds of marginal effect share."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from gamemetrics.core.exceptions import is_number
from gamemetrics.core.typing import Array
from gamemetrics.peer.checks.identification import probit_terms


@dataclass
class Effects:
    """``values`` has an entry per name; with ``at="all"``, a row of them per choice, and there is no ``jacobian``."""

    names: list[str]
    discrete: list[str]
    values: Array
    jacobian: Array | None = None
    notes: list[str] = field(default_factory=list)


def response(index: Array, method: str) -> Array:
    """The probability at a standardised index, or its log if the method asks for that."""
    return special.log_ndtr(index) if method.startswith("ey") else special.ndtr(index)


def response_slope(index: Array, method: str) -> Array:
    """The derivative of ``response``."""
    return probit_terms(index)[1] if method.startswith("ey") else np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)


def discrete_kinds(exog: Array, options: dict[str, Any]) -> tuple[Array, Array]:
    """Which columns ``dummy`` and ``count`` apply to."""
    binary = np.isin(exog, (0, 1)).all(axis=0)
    whole = ((exog == np.round(exog)) & (exog >= 0)).all(axis=0)
    return binary & options["dummy"], whole & ~binary & options["count"]


def held_number(key: Any, value: Any) -> float:
    """An entry of ``atexog``."""
    if not is_number(value):
        raise ValueError(f"atexog[{key!r}] must be a finite number, not {value!r}.")
    return float(value)
