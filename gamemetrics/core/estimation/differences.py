"""Numerical derivatives that respect bounds."""

from collections.abc import Callable

import numpy as np

from gamemetrics.core.parameters.ranges import Region
from gamemetrics.core.typing import Array

_STEP = 1e-5


def differentiate(function: Callable[[Array], Array], params: Array, directions: Array, region: Region) -> Array:
    """Derivatives of ``function`` along each column of ``directions``, stacked on a last axis.

    Differences are of second order and never leave ``region``. NaN where there is no room to move.
    """
    here, columns = None, []

    def at(step: float, direction: Array) -> Array:
        return function(np.clip(params + step * direction, region.lower, region.upper))

    for direction in directions.T:
        ahead, behind = region.room(params, direction), region.room(params, -direction)
        near = min(ahead, behind)
        if near > _STEP / 100:
            # Curvature can grow quickly towards a bound, so the step shrinks with the distance.
            step = min(_STEP, near / 100)
            columns.append((at(step, direction) - at(-step, direction)) / (2 * step))
            continue
        here = function(params) if here is None else here
        step = min(_STEP / 10, max(ahead, behind) / 2) * (1 if ahead >= behind else -1)
        if abs(step) < 1e-12:
            columns.append(np.full_like(here, np.nan))
        else:
            columns.append((4 * at(step, direction) - at(2 * step, direction) - 3 * here) / (2 * step))
    return np.stack(columns, axis=-1) if columns else np.zeros((*np.shape(function(params)), 0))
