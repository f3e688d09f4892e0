"""The search along the branches for one lambda, and the check for its running to infinity."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from gamemetrics.core.estimation.climbing import Search
from gamemetrics.core.estimation.curvature import Curvature
from gamemetrics.core.estimation.estimate import SAME_VALUE, Estimate
from gamemetrics.core.estimation.objective import Objective
from gamemetrics.core.estimation.search import maximize
from gamemetrics.core.parameters.ranges import Region
from gamemetrics.core.typing import Array
from gamemetrics.games.forms import spread
from gamemetrics.qre.arcs import LIMIT
from gamemetrics.qre.branch import Branch, PathFollowingError

# Lambda times the stakes: close where the equilibrium still moves quickly.
_GRID = np.concatenate([[0], np.geomspace(0.1, 500, 40), np.geomspace(1000, 1e6, 5)])
# Gains in the log-likelihood below this are no reason to prefer a finite lambda to the Nash limit.
_TIE = 1e-7
_FAR_BELOW = 20.0


@dataclass
class Peak:
    """A local maximum in lambda. ``information`` is NaN unless it is a regular one inside the range."""

    level: float
    value: float
    information: float = np.nan

    def estimate(self, name: str, region: Region) -> Estimate:
        """The peak as the estimate of a model's only parameter. Irregular ones are a bound or the Nash limit."""
        params, basis = np.array([self.level]), region.scale[None]
        found = Estimate(params, self.value, True, "converged", 1, start_values=[self.value])
        if self.information > 0:
            return replace(found, curvature=Curvature(basis, self.information * basis**2))
        found = replace(found, curvature=Curvature(basis[:, :0], np.zeros((0, 0))))
        on_bound = self.level in (region.lower[0], region.upper[0])
        return replace(found, at_bound=[name]) if on_bound else found.with_diverging([name])


def _hopeless(value: float, best: float, at_zero: float) -> bool:
    """Whether a likelihood has fallen far, and below even that of random play."""
    return value < min(best - _FAR_BELOW, at_zero)


class Line:
    """The log-likelihood of several populations when all players have the same lambda.

    ``counts`` holds, for each branch, a row per population that plays its game.
    """

    def __init__(self, branches: Sequence[Branch], counts: Sequence[Array]) -> None:
        self.branches, self.counts = branches, counts

    def __call__(self, levels: Array) -> tuple[Array, Array]:
        """Values and slopes, with each population at the pass that fits it best."""
        values, slopes = np.zeros(len(levels)), np.zeros(len(levels))
        for branch, counts in zip(self.branches, self.counts, strict=True):
            which, points, moves = branch.at(levels)[:3]
            if len(which) == len(levels):
                values[which] += points @ counts.sum(axis=0)
                slopes[which] += moves @ counts.sum(axis=0)
                continue
            first = np.searchsorted(np.sort(which), np.arange(len(levels)))
            for own in counts:
                fit = points @ own
                best = np.lexsort((-fit, which))[first]
                values += fit[best]
                slopes += moves[best] @ own
        return values, slopes

    def _slope(self, level: float) -> float:
        return self(np.array([level]))[1][0]

    def _gain(self, level: float) -> float:
        """How much better than random play a response to the observed frequencies fits. It is concave in lambda."""
        gain = 0.0
        for branch, counts in zip(self.branches, self.counts, strict=True):
            form = branch.form
            for own in counts:
                if (totals := np.bincount(form.block, own)).all():
                    u = form.expected(branch.equations.tables, np.arange(form.n_blocks), own / totals[form.block])[0]
                    for block, size in enumerate(form.sizes):
                        gain += own[form.span(block)] @ (special.log_softmax(level * u[block, :size]) + np.log(size))
        return gain

    def _scan(self, lower: float, upper: float) -> tuple[Array, Array, Array]:
        """A grid, its values and its slopes. Large games are traced in stages, while the likelihood may recover."""
        branches, units = self.branches, [branch.unit for branch in self.branches]
        top = max(lower, min(upper, 1.01 * LIMIT / min(units)))
        fixed = [_GRID / unit for unit in {min(units), max(units)}]
        # An action with a penalty dies out long before anything else moves.
        if (penalty := max(spread(branch.equations.tables) for branch in branches)) > 10 * max(units):
            fixed.append(np.geomspace(0.1 / penalty, 0.1 / max(units), int(4 * np.log10(penalty / max(units)))))
        stages = min((b.stages for b in branches if len(b.stages)), key=lambda own: -own[0], default=np.zeros(0))
        grid, values, slopes = np.zeros((3, 0))
        for end in [*stages[(stages > lower) & (stages < top)], top]:
            shortest = min(branches, key=lambda branch: branch.reach(end))
            if (reach := shortest.reach(end)) < lower:
                raise shortest.failure(lower)
            winding = [
                arc.path[:, -1] / b.unit for b in branches for k, arc in enumerate(b.arcs(end)) if k or arc.folds
            ]
            more = np.unique(np.concatenate([*fixed, [reach], *winding]).clip(lower, reach))
            more = more[more > grid[-1]] if len(grid) else more
            grid, values, slopes = np.hstack([(grid, values, slopes), (more, *self(more))])
            if reach < end and (values.argmax() == len(values) - 1 or self._gain(reach) > values.max() - values[0]):
                raise shortest.failure(end)
            if reach < end or end == top:
                break
            # Play can move away from the data before it comes back to them, but then the data respond to themselves.
            if slopes[-1] < 0 and _hopeless(values[-1], values.max(), values[0]) and self._gain(end) < -_FAR_BELOW:
                break
        return grid, values, slopes

    def peaks(self, lower: float, upper: float) -> list[Peak]:
        """The global maximum within the bounds, then the other local ones; none if lambda makes no difference."""
        grid, values, slopes = self._scan(lower, upper)
        tie = _TIE + 1e-12 * abs(values.max())
        if np.ptp(values) < _TIE + 1e-12 * abs(values[0]):
            return []
        best = Peak(grid[values.argmax()], values.max())
        if values[-1] > best.value - tie:
            best = Peak(grid[-1], values[-1] + tie)
        others = [Peak(grid[0], values[0])] if slopes[0] < 0 else []
        # Far out the slope is rounding error, so a maximum must stand above what lies on both sides of it.
        settled = np.flatnonzero(np.abs(values - values[-1]) > SAME_VALUE)
        if len(settled) and values[settled[-1]] < values[-1]:
            others.append(Peak(grid[-1], values[-1]))
        for i in np.flatnonzero((slopes[:-1] > 0) & (slopes[1:] <= 0)):
            stands_out = len(settled) and i <= settled[-1] and values[: i + 1].min() < values[i : i + 2].max() - tie
            if stands_out or values[i] + slopes[i] * (grid[i + 1] - grid[i]) * 4 >= best.value:
                found = self._refine(grid[i], grid[i + 1])
                best = found if found.value >= best.value - 1e-13 * abs(best.value) else best
                others += [found] * bool(stands_out and found.information > 0)

        def apart(peak: Peak) -> bool:
            between = values[(grid - peak.level) * (grid - best.level) < 0]
            return bool(between.min(initial=np.inf) < peak.value - SAME_VALUE)

        return [best, *sorted(filter(apart, others), key=lambda peak: -peak.value)]

    def _refine(self, left: float, right: float) -> Peak:
        level = optimize.brentq(self._slope, left, right, xtol=1e-12 * right)
        step = 1e-5 * level
        values, slopes = self(np.array([level - step, level, level + step]))
        information = (slopes[0] - slopes[2]) / (2 * step) if step else np.nan
        # Where a fold ends the likelihood jumps, and the slope changes sign without passing 0.
        regular = information > 0 and abs(slopes[1]) < 1e-3 * information * step
        return Peak(level, values[1], information if regular else np.nan)


def maximize_to_nash(
    objective: Objective,
    starts: Sequence[Array],
    search: Search,
    beyond_limit: Callable[[Array], float],
    in_stages: bool,
    jumps: bool,
) -> Estimate:
    """The usual search, after which each lambda is tried where play has reached its Nash limit.

    ``in_stages``, for large games, that lambda is doubled on the way, until the likelihood is hopeless. Where it
    ``jumps``, at the end of a fold, a climb can bounce off the edge for ever, so only the best may take long.
    """
    brief = min(search.maxiter, 20 + 4 * len(objective.names)) if jumps else search.maxiter
    estimate = maximize(objective, starts, replace(search, maxiter=brief, further=None if jumps else search.further))
    if brief < search.maxiter and not estimate.converged:
        longer = maximize(objective, [estimate.params], replace(search, disp=False, further=None))
        estimate = replace(longer, start_values=estimate.start_values, rivals=estimate.rivals)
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

    def falls_away(params: Array, which: list[int]) -> bool:
        level, at_zero = max(params[which].max(), beyond / LIMIT), objective.value(moved(params, which, 0))
        while (level := 2 * level) < beyond:
            try:
                if _hopeless(objective.value(moved(params, which, level)), value, at_zero):
                    return True
            except PathFollowingError:
                return True
        return False

    # Two roles may reach the limit only together.
    for which in [[j] for j in slots] + [slots] * (len(slots) > 1):
        if in_stages and falls_away(params, which):
            continue
        reached = objective.value(moved(params, which, beyond))
        if reached > value - noise and reached > objective.value(moved(params, which, 0)) + 1e-4:
            params, value, unbounded = moved(params, which, beyond), max(value, reached), unbounded + which
    if not unbounded:
        return estimate
    final = maximize(objective, [params], replace(search, disp=False, further=None))
    names = [
        name
        for j, name in enumerate(parameters.names)
        if name in final.diverging or (j in unbounded and final.params[j] > 0.5 * beyond)
    ]
    # A finite maximum that the limit beats is a rival, if the way there dips.
    onward = estimate.params.copy()
    onward[unbounded] *= 1.2
    dips = search.rivals and estimate.converged and objective.value(onward) < estimate.value - SAME_VALUE
    rivals = [replace(estimate, rivals=[])] * dips + [rival for rival in estimate.rivals if not rival.diverging]
    iterations = estimate.iterations + final.iterations
    final = replace(final, iterations=iterations, start_values=estimate.start_values, rivals=rivals)
    return final.with_diverging(names)
