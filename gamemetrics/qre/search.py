"""The search along the principal branch for one lambda, and the check for its running to infinity."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from gamemetrics.core.estimation.climbing import Search
from gamemetrics.core.estimation.estimate import Estimate
from gamemetrics.core.estimation.objective import Objective
from gamemetrics.core.estimation.search import maximize
from gamemetrics.core.typing import Array
from gamemetrics.qre.branch import Branch

# Lambda times the payoffs' spread: close where the equilibrium still moves quickly.
_GRID = np.concatenate([[0], np.geomspace(0.1, 500, 40), np.geomspace(1000, 1e6, 5)])
# Gains in the log-likelihood below this are no reason to prefer a finite lambda to the Nash limit.
_TIE = 1e-7


@dataclass
class Peak:
    """The best lambda. ``information`` is NaN unless it is a regular maximum inside the range."""

    level: float
    value: float
    information: float = np.nan


class Line:
    """The log-likelihood of counts in several games when all players have the same lambda."""

    def __init__(self, branches: Sequence[Branch], counts: Sequence[Array]) -> None:
        self.games = list(zip(branches, counts, strict=True))

    def __call__(self, levels: Array) -> tuple[Array, Array]:
        """Values and slopes."""
        values, slopes = np.zeros(len(levels)), np.zeros(len(levels))
        for branch, counts in self.games:
            which, points, moves = branch.at(levels)
            fit, best = points @ counts, slice(None)
            if branch.folds:
                order = np.lexsort((-fit, which))
                best = order[np.searchsorted(which, np.arange(len(levels)))]  # type: ignore[assignment]
            values += fit[best]
            slopes += (moves @ counts)[best]
        return values, slopes

    def _slope(self, level: float) -> float:
        return self(np.array([level]))[1][0]

    def peak(self, lower: float, upper: float) -> Peak | None:
        """The global maximum within the bounds; None if lambda makes no difference."""
        branches = [branch for branch, _ in self.games]
        limit = max(branch.limit for branch in branches)
        broken = min((b for b in branches if b.reach < b.limit), key=lambda b: b.reach, default=None)
        top = max(lower, min(upper, limit * 1.01 if broken is None else broken.reach))
        grids = [_GRID / unit for unit in {min(b.unit for b in branches), max(b.unit for b in branches)}]
        grid = np.unique(np.concatenate([*grids, [top], *(b.levels for b in branches if b.folds)]).clip(lower, top))
        values, slopes = self(grid)
        if np.ptp(values) < _TIE + 1e-12 * abs(values[0]):
            return None
        best = Peak(grid[values.argmax()], values.max())
        if values[-1] > best.value - _TIE - 1e-12 * abs(best.value):
            best = Peak(top, values[-1] + _TIE + 1e-12 * abs(best.value))
        for i in np.flatnonzero((slopes[:-1] > 0) & (slopes[1:] <= 0)):
            # Far out the slope is rounding error, and its changes of sign hide nothing.
            if values[i] + slopes[i] * (grid[i + 1] - grid[i]) * 4 >= best.value:
                found = self._refine(grid[i], grid[i + 1])
                best = found if found.value >= best.value - 1e-13 * abs(best.value) else best
        if broken is not None and best.level == broken.reach:
            raise broken.failure(broken.limit)
        return best

    def _refine(self, left: float, right: float) -> Peak:
        level = optimize.brentq(self._slope, left, right, xtol=1e-12 * right)
        step = 1e-5 * level
        values, slopes = self(np.array([level - step, level, level + step]))
        information = (slopes[0] - slopes[2]) / (2 * step) if step else np.nan
        # Where a fold ends the likelihood jumps, and the slope changes sign without passing 0.
        regular = information > 0 and abs(slopes[1]) < 1e-3 * information * step
        return Peak(level, values[1], information if regular else np.nan)


def maximize_to_nash(
    objective: Objective, starts: Sequence[Array], search: Search, beyond_limit: Callable[[Array], float]
) -> Estimate:
    """The usual search, after which each lambda is tried where play has reached its Nash limit."""
    estimate = maximize(objective, starts, search)
    parameters = objective.model.parameters
    slots = [
        j
        for j, slot in enumerate(parameters.free_slots)
        if slot.parameter == "lambda" and slot.term is None and np.isinf(slot.bounds[1])
    ]
    if not search.maxiter or not slots:
        return estimate

    def moved(params: Array, which: list[int], to: float) -> Array:
        trial = params.copy()
        trial[which] = to
        return trial

    params, value, noise = estimate.params, estimate.value, _TIE + 1e-12 * abs(estimate.value)
    beyond = beyond_limit(params)
    unbounded: list[int] = []
    # Two roles may reach the limit only together.
    for which in [[j] for j in slots] + [slots] * (len(slots) > 1):
        reached = objective.value(moved(params, which, beyond))
        if reached > value - noise and reached > objective.value(moved(params, which, 0)) + 1e-4:
            params, value, unbounded = moved(params, which, beyond), max(value, reached), unbounded + which
    if not unbounded:
        return estimate
    final = maximize(objective, [params], replace(search, disp=False))
    names = [
        name
        for j, name in enumerate(parameters.names)
        if name in final.diverging or (j in unbounded and final.params[j] > 0.5 * beyond)
    ]
    final = replace(final, iterations=estimate.iterations + final.iterations, start_values=estimate.start_values)
    return final.with_diverging(names)
