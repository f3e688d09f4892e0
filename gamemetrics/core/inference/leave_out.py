"""The estimates without each cluster.

Each starts from one Newton step, and quasi-Newton steps that reuse the information finish it. Only the cell that
changed is evaluated. The full search takes over where a bound comes or goes, or the steps do not settle.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from gamemetrics.core.data.clusters import Clusters
from gamemetrics.core.estimation.curvature import Curvature
from gamemetrics.core.estimation.differences import differentiate
from gamemetrics.core.estimation.estimate import Estimate
from gamemetrics.core.estimation.search import Fit
from gamemetrics.core.estimation.verification import leave_bound
from gamemetrics.core.parallel import progress_bar, run_all
from gamemetrics.core.typing import Array

# Lengths of the next Newton step as a share of the change so far: at which the steps stop, by default and when exact
# refits are asked for, and beyond which one step alone is unsafe.
_ENOUGH, _EXACT, _UNSAFE = 0.02, 1e-5, 0.25
_MOST_STEPS = 12
# Clusters are taken by falling influence. After one step was enough for this many in a row, it is trusted for the rest.
_CHECKS = 5


@dataclass
class LeaveOut:
    """A row per cluster: the change in the estimates without it, and which are then undefined.

    ``unsafe`` lists the clusters for which one step was taken and is not enough, and ``failed`` those whose refit did
    not converge.
    """

    change: Array
    lost: Array
    unsafe: list[int] = field(default_factory=list)
    failed: list[int] = field(default_factory=list)


class _Steps:
    """Newton steps on one piece's likelihood without a cluster."""

    def __init__(self, fit: Fit, clusters: Clusters) -> None:
        assert fit.estimate.curvature is not None
        self.clusters, self.params, self.whole = clusters, fit.estimate.params, fit.estimate.curvature
        self.likelihood = fit.likelihood.tuned(self.params)
        self.region = self.likelihood.region.around(self.params)
        self.members = np.unique(clusters.codes[clusters.codes >= 0])
        basis, scores = self.whole.basis, self._scores(self.params)
        information = -basis.T @ differentiate(self._scores, self.params, basis, self.region)
        self.total, self.without = scores.sum(axis=0), information.sum(axis=0) - information
        self.curvatures = [Curvature(basis, each) for each in self.without]
        self.gradients = self.total - scores
        self.first = np.array([-each.inverse() @ score for each, score in zip(self.curvatures, scores, strict=True)])
        self.lengths = np.sqrt(np.abs((self.first * scores).sum(axis=1)))
        self.unidentified = self.whole.unidentified

    def _scores(self, params: Array) -> Array:
        return self.clusters.total(self.likelihood.scores(params, self.clusters.by_row))[self.members]

    def regular(self, i: int) -> bool:
        """Whether the first step stays within the bounds, on a likelihood that is concave as the whole one is."""
        own = self.curvatures[i]
        alike = own.concave and not (own.unidentified & ~self.unidentified).any()
        return alike and self.region.room(self.params, self.first[i]) >= 1

    def stays_on_bounds(self, i: int) -> bool:
        """Whether the likelihood without the cluster still presses against every active bound, with room to spare."""
        normals = self.region.normals(self.params)[0]
        return bool((normals @ ((2 * self.gradients[i] - self.total) * self.region.scale) >= -1e-9).all())

    def finish(self, i: int, tolerance: float, most: int) -> tuple[Array, int] | None:
        """The change at the maximum and the evaluations that it took; None if these steps cannot reach it."""
        likelihood = self.likelihood.weighted(_without(self.clusters, self.members[i]), self.clusters.by_row)
        inverse, step, before = self.curvatures[i].inverse(), self.first[i], self.gradients[i] - self.total
        params, reached = self.params, -np.inf
        small = max(tolerance * max(self.lengths[i], 0.1 * self.lengths.mean()), 1e-7)
        for used in range(1, most + 1):
            params = self.region.project(params + step)
            value, slope = likelihood.value_and_gradient(params)
            # What the full fit left of the gradient is no effect of this cluster.
            gradient = slope - self.total
            bend = step @ (before - gradient)
            if not (value > reached - 1e-7 and np.isfinite(slope).all()):
                return None
            if bend > 0:
                turn = np.eye(len(step)) - np.outer(step, before - gradient) / bend
                inverse = turn @ inverse @ turn.T + np.outer(step, step) / bend
            elif self.lengths[i] > small:
                return None
            step, before, reached = inverse @ gradient, gradient, value
            if self.region.room(params, step) < 1:
                return None
            if step @ gradient <= small**2:
                off = leave_bound(likelihood, params, value, slope, self.region, self.whole)
                return (params + step - self.params, used) if off is None else None
        return None


def _without(clusters: Clusters, g: int) -> Array:
    return clusters.spread((np.arange(len(clusters)) != g).astype(float))


def _search(job: tuple[Fit, Array, Clusters, int]) -> Estimate:
    fit, _, clusters, g = job
    return fit.reweighted(_without(clusters, g), clusters.by_row)


def leave_one_out(
    fit: Fit,
    clusters: Clusters,
    *,
    refit: bool | None = None,
    by_steps: bool = True,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> LeaveOut:
    """The change in the estimates without each cluster.

    ``refit`` is False for one step, True to carry every fit to full precision, and None to stop where a check allows.
    ``by_steps`` is false for an estimator that weights change in more than its sum, so that only its search will do.
    """
    shape = len(clusters), len(fit.estimate.params)
    found, jobs = LeaveOut(np.zeros(shape), np.zeros(shape, dtype=bool)), []
    for piece, positions, own in fit.split(clusters):
        if refit is False:
            _take_one_step(_Steps(piece, own), positions, found)
        elif by_steps and not piece.estimate.serious_rivals(piece.likelihood.names):
            left = _take_steps(_Steps(piece, own), positions, found, bool(refit), progress)
            jobs += [(piece, positions, own, g) for g in left]
        else:
            jobs += [(piece, positions, own, g) for g in np.unique(own.codes[own.codes >= 0])]
    # Threads, because a piece is a view of the model that cannot be sent to another process.
    searches = partial(run_all, _search, jobs, n_jobs, progress, "Jackknife", threads=True)
    for (piece, positions, _, g), estimate in zip(jobs, searches() if jobs else (), strict=True):
        found.change[g, positions] = estimate.params - piece.estimate.params
        found.lost[g, positions] = np.isin(piece.likelihood.names, estimate.diverging)
        if estimate.curvature is not None:
            found.lost[g, positions] |= estimate.curvature.unidentified
        if not estimate.converged and not estimate.diverging:
            found.failed.append(g)
    return found


def _take_one_step(steps: _Steps, positions: Array, found: LeaveOut) -> None:
    for rank, i in enumerate(np.argsort(-steps.lengths, kind="stable")):
        g, curvature = steps.members[i], steps.curvatures[i]
        found.change[g, positions], found.lost[g, positions] = steps.first[i], curvature.unidentified
        if len(steps.members) > 1 and (not curvature.concave or (rank < _CHECKS and not steps.finish(i, _UNSAFE, 1))):
            found.unsafe.append(g)


def _take_steps(steps: _Steps, positions: Array, found: LeaveOut, exact: bool, progress: bool | None) -> list[int]:
    """Fill in what Newton steps can reach, and return the other clusters."""
    left, enough = [], 0
    with progress_bar(len(steps.members), "Jackknife", progress) as bar:
        for i in np.argsort(-steps.lengths, kind="stable"):
            g = steps.members[i]
            if not steps.regular(i):
                left.append(g)
            elif enough >= _CHECKS and not exact and steps.stays_on_bounds(i):
                found.change[g, positions] = steps.first[i]
            elif done := steps.finish(i, _EXACT if exact else _ENOUGH, _MOST_STEPS):
                found.change[g, positions] = done[0]
                enough = enough + 1 if done[1] == 1 else 0
            else:
                left.append(g)
            bar.update()
    return left
