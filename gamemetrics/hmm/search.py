"""What precedes the quasi-Newton search: EM steps, which are safe far from a maximum and slow near it."""

from typing import TYPE_CHECKING

import numpy as np

from gamemetrics.core.objective import Objective
from gamemetrics.core.typing import Array
from gamemetrics.hmm import _kernel

if TYPE_CHECKING:
    from gamemetrics.hmm.model import HMMStrategy

_MOST_STEPS = 15
_SMALL_GAIN = 0.5


def expectation_maximization(model: "HMMStrategy", objective: Objective, params: Array) -> Array:
    """A better start. A step is exact for pooled or by-cell rows without bounds, and kept only if it gains."""
    layout, parameters = model._layout, model.parameters
    weights = np.ones(model.panel.n_histories) if objective.weights is None else objective.weights
    kept, held = weights > 0, model._held()
    free = np.isnan(held)
    # Entries are pooled over the histories that share a row's parameters; covariates wait for the search.
    pool, vector = np.zeros((2, *held.shape), dtype=np.intp)
    for row in layout.rows:
        cells = model._cells(*(layout.names[i] for i in row.members))[0][:, None]
        pool[:, row.entries] = cells * layout.width + row.entries
        vector[:, row.entries] = cells * layout.width + row.rest
    mass = model._free_mass(held)
    best, reached = params, -np.inf
    for _ in range(_MOST_STEPS + 1):
        tables = model._tables(params)
        terms, slopes = _kernel.loglike(tables, *model._steps, True)
        value = float(weights[kept] @ terms[kept])
        gain = value - reached
        if gain > 0:
            best, reached = params, value
        if not gain > _SMALL_GAIN:
            break
        counts = (tables * slopes * weights[:, None] * free).ravel()
        own, total = (np.bincount(codes.ravel(), counts)[codes] for codes in (pool, vector))
        tables = np.divide(mass * own, total, out=tables, where=free & (total > 0))
        params = parameters.from_values(tables[:, layout.members])
    return best
