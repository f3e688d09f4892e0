"""P-values of which a missing one earns no stars.

stargazer stops adding stars at the first level that a p-value reaches, and NaN reaches none.
"""

from typing import Any

import numpy as np
import pandas as pd


class _Missing(np.float64):
    """NaN, but never below a level of significance."""

    def __ge__(self, level: Any) -> Any:
        return True

    __gt__ = __ge__


class _PValues(pd.Series):
    """Whatever is derived from it, or unpickled, is a plain Series."""

    def __getitem__(self, key: Any) -> Any:
        value = super().__getitem__(key)
        return _Missing(value) if isinstance(value, float) and np.isnan(value) else value

    def __reduce__(self) -> Any:
        return pd.Series, (self.to_numpy(), self.index)


def for_tables(pvalues: pd.Series) -> pd.Series:
    """The same values, in a plain Series unless some are missing."""
    return _PValues(pvalues) if pvalues.hasnans else pvalues
