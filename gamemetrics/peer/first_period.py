"""Whether the first period has a level of its own.

Its lags are all 0, so a level that the formula does not allow for is credited to them: if subjects start out keener
than they go on, ``own_lag`` is pulled down.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from gamemetrics.core.data.clusters import find_clusters
from gamemetrics.core.estimation.objective import Objective
from gamemetrics.core.inference.score_test import score_test
from gamemetrics.core.typing import Array
from gamemetrics.peer.data import FIRST_PERIOD


def first_period_pvalue(model: Any, params: Array) -> float:
    """The score test of adding ``first_period()`` to the fit ``params``; NaN if the formula already allows for it."""
    source, panel, rows = model.source, model.panel, model.equation.fitted
    first = (panel.age == 0).astype(float)
    if model.initial != "zero" or np.ptp(panel.subject[rows.rows]) == 0 or _spans(rows.exog, first[rows.rows]):
        return np.nan
    # The column is added to the evaluated design, because a model from arrays or from a file has no formula to extend.
    design = source.design(source.rhs, panel.locate, cells=False)
    if FIRST_PERIOD in design.names:
        return np.nan
    columns, names = np.column_stack([design.values, panel.unsort(first)]), [*design.names, FIRST_PERIOD]
    wider = replace(design, values=columns, names=names)
    larger = model.with_designs({key: wider for key, own in source.designs.items() if own is design})
    tested = np.array(larger.param_names) == FIRST_PERIOD
    start = np.zeros(len(tested))
    start[~tested] = params
    with np.errstate(all="ignore"):
        return score_test(Objective(larger), start, tested, find_clusters(model.choices, None)[0])


def _spans(columns: Array, other: Array) -> bool:
    norms = np.linalg.norm(columns, axis=0)
    unit = columns / np.where(norms > 0, norms, 1)
    return bool(np.abs(other - unit @ np.linalg.lstsq(unit, other, rcond=None)[0]).max() < 1e-7)
