"""Release 0.1.0: its underscored hooks, which users' models and pickles name, and what has changed since its fits."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from gamemetrics.core.data.columns import without_blanks
from gamemetrics.core.data.source import FIRST_RELEASE
from gamemetrics.core.exceptions import GameMetricsWarning, warn
from gamemetrics.core.typing import Array

# What such a model supplies, and what it calls.
_HOOKS = {
    "_evaluate": "evaluate",
    "_predict": "choice_probabilities",
    "_simulate": "draw_table",
}
_HELPERS = {"_declare": "declare", "_with_choices": "with_choices"}


class FirstReleaseHooks:
    """Lets a subclass use the old names."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for old, new in _HOOKS.items():
            if old in vars(cls) and new not in vars(cls):
                setattr(cls, new, vars(cls)[old])
        for old, new in _HELPERS.items():
            if new in vars(cls):
                setattr(cls, old, vars(cls)[new])

    @staticmethod
    def _given(arguments: dict[str, Any]) -> dict[str, Any]:
        others = ("self", "endog", "exog", "unknown", "__class__")
        return {**{name: value for name, value in arguments.items() if name not in others}, **arguments["unknown"]}

    @classmethod
    def _from_state(cls: Any, state: dict[str, Any]) -> Any:
        return cls.from_state(state)


def outdated(model: Any, params: Array, cov_type: str) -> list[str]:
    """Notes on how fitting anew would differ from a fit that 0.1.0 saved. Other estimates are warned of too."""
    notes = []
    if reasons := [] if model is None else list(_changed_rules(model, params)):
        notes.append(f"Saved by gamemetrics 0.1.0, which {'; and '.join(reasons)}. A new fit can differ.")
        warn(f"{notes[0]} These are the stored numbers: build the model again with from_formula.", GameMetricsWarning)
    if cov_type == "jackknife":
        notes.append("This is the jackknife of gamemetrics 0.1.0; get_robustcov_results('jackknife') would differ.")
    return notes


def _changed_rules(model: Any, params: Array) -> Iterator[str]:
    source, table = model.source, model.source.table
    again = source.with_table(table)
    del again.memo[FIRST_RELEASE]
    today = model.family(again, **model.keywords)
    if today.param_names != model.param_names:
        yield "counted shares that fixed= forces to 0 as parameters"
    elif not np.isclose(today.loglike(params), model.loglike(params), rtol=1e-9):
        yield "counted other periods in gaps"
    for name in _mentioned(table, " ".join(map(str, [source.outcome, *source.designs]))):
        if without_blanks(table[name]).count() < table[name].count():
            yield f"took blank text in {name!r} for a value"
    # The formulas cannot be evaluated here, so these are read off their text.
    for design in source.designs.values():
        computed = " ".join(re.findall(r"\b(?!C\(\w+[,)]|Q\()\w+\(.*\)", design.text))
        for name in _mentioned(table, computed):
            column = table[name]
            if column.dtype.kind in "iu" and column.dtype.itemsize < 8 and re.search(r"[-+*]", computed):
                yield f"let the small integers in {name!r} overflow in a formula"
            coded = design.values >= 0 if design.kind == "cells" else np.isfinite(design.values).all(axis=1)
            if (coded & column.isna()).any() and re.search(r"[<>=]|isin", computed):
                yield f"took a comparison with a missing {name!r} for false"


def _mentioned(table: pd.DataFrame, text: str) -> list[Any]:
    names = table.columns.drop_duplicates(keep=False)
    return [name for name in names if re.search(rf"(?<![\w.]){re.escape(str(name))}(?![\w(])", text)]
